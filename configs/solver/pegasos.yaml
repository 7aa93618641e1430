# Subgradient descent with L2, steps of lr / (1 + lr * weight_decay * t), and averaging.
# Its weight_decay pulls towards the prior.

defaults:  # the files that this one builds on
  - adam

optimizer:  # the torch optimiser; add arguments as in +solver.optimizer.eps=1e-6
  _target_: ssvm_torch.solvers.Pegasos  # its class
lr: 0.01  # the scorer's learning rate
weight_decay: 0.01  # the optimiser's own pull on the weights at each step
# linear or cosine lowers the learning rates to 0 over the run; constant keeps them
schedule: constant
average_from: 0.5  # the share of all steps after which the weights are averaged; null for never
