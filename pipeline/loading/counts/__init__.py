"""From a table of counts, and what is known of their period, to the inputs of a fit, and of a plan from it."""
