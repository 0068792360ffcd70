"""What the workflows take: typed inputs in memory. Nothing here knows of options, scenarios or output folders."""
