"""Put what a workflow gave into an output folder, without losing anything that is there."""
