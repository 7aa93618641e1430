# @package _global_
# Block-coordinate Frank-Wolfe.
defaults:
  - override /criterion: hinge

solver:
  _target_: ssvm_torch.solvers.FrankWolfe
  C: 0.01          # the objective is |w - prior|^2 / 2 + C * the sum of the hinge losses
  prior: zero      # or start, for the weights that the run starts from
  tolerance: 0.01  # the gap at which to stop, as a share of the primal
  max_rounds: 10   # of choosing among a reference's paths
  cache_size: 6    # recent corners for each utterance
  steps_per_epoch: 5
trainer:
  max_epochs: 100
