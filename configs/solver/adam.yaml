optimizer:
  _target_: torch.optim.Adam  # any torch optimiser; add arguments as +solver.optimizer.eps=1e-6
lr: 0.003
transition_lr: 0.01  # for transitions and durations
weight_decay: 0
schedule: linear     # falls to 0; or constant
warmup: 0            # the share of the steps over which the rate rises
average_from: null   # the share of the steps after which the weights are averaged
