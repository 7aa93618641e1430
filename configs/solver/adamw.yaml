# For networks that start from random weights.

defaults:  # the files that this one builds on
  - adam

optimizer:  # the torch optimiser; add arguments as in +solver.optimizer.eps=1e-6
  _target_: torch.optim.AdamW  # its class
weight_decay: 0.05  # the optimiser's own pull on the weights at each step
warmup: 0.05  # the share of all steps over which the learning rates first rise from 0
