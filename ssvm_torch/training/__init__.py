"""Training with Lightning, from a Hydra config."""
