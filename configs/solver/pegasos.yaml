# Subgradient descent with L2, steps of lr / (1 + lr * weight_decay * t), and averaging.
# Its weight_decay pulls towards the prior.
defaults:
  - adam

optimizer:
  _target_: ssvm_torch.solvers.Pegasos
lr: 0.01
transition_lr: 0.01
weight_decay: 0.01
schedule: constant
average_from: 0.5
