optimizer:
  _target_: torch.optim.Adam  # any torch optimiser; add arguments as +solver.optimizer.eps=1e-6
lr: 0.003
transition_lr: 0.01  # for transitions and durations
encoder_lr: null     # null is lr
weight_decay: 0
C: null              # a number adds |w - prior|^2 / (2 C) to the sum of all losses
prior: zero          # or start, for the weights that the run starts from
schedule: linear     # the rate falls to 0 along a line or a cosine, or is constant
warmup: 0            # the share of the steps over which the rate rises
average_from: null   # the share of the steps after which the weights are averaged
scheduler: null      # any torch scheduler in place of schedule and warmup, such as
                     # {_target_: torch.optim.lr_scheduler.StepLR, step_size: 2}
scheduler_interval: epoch  # or step: how often that scheduler advances
