# @package _global_
# Cutting planes with one slack for the whole training set.
defaults:
  - override /criterion: hinge

solver:
  _target_: ssvm_torch.solvers.OneSlack
  C: 0.01          # the objective is |w - prior|^2 / 2 + C * the sum of the hinge losses
  prior: zero      # or start, for the weights that the run starts from
  tolerance: 0.01  # the gap at which to stop, as a share of the primal
  max_rounds: 10   # of choosing among a reference's paths
  cache_size: 0     # recent rivals for each utterance, to try before a search
  patience: 50      # steps for which an idle constraint is kept
  steps_per_epoch: 50
trainer:
  max_epochs: 100
