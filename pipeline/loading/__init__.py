"""From a scenario, or from arrays, to the inputs of a workflow. Files and objects pass through the same readers."""
