# For networks that start from random weights.
defaults:
  - adam

optimizer:
  _target_: torch.optim.AdamW
weight_decay: 0.05
warmup: 0.05
