"""What the workflows share: blocks and regions, workers, stores and checkpoints, ensembles and verification."""
