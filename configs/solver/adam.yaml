# Gradient descent with Adam, or any other torch optimiser.

optimizer:  # the torch optimiser; add arguments as in +solver.optimizer.eps=1e-6
  _target_: torch.optim.Adam  # its class
lr: 0.003  # the scorer's learning rate
transition_lr: 0.01  # the learning rate of transitions and durations
encoder_lr: null  # the encoder's learning rate; null is lr
weight_decay: 0  # the optimiser's own pull on the weights at each step
C: null  # a number adds |w - prior|^2 / (2 C) to the sum of all losses
prior: zero  # what C pulls the weights towards: zero, or start for their initial values
# linear or cosine lowers the learning rates to 0 over the run; constant keeps them
schedule: linear
warmup: 0  # the share of all steps over which the learning rates first rise from 0
average_from: null  # the share of all steps after which the weights are averaged; null for never
# any torch scheduler in place of schedule and warmup, such as
# {_target_: torch.optim.lr_scheduler.StepLR, step_size: 2}
scheduler: null
scheduler_interval: epoch  # how often that scheduler advances: each epoch, or each step
