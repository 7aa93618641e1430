# @package _global_
# Passive-aggressive updates (Keshet et al. 2006).
defaults:
  - override /criterion: hinge

solver:
  _target_: ssvm_torch.solvers.PassiveAggressive
  C: 1.0            # limits the size of an update
  distance: frames  # or edits
  tolerance: 0      # a distance up to this counts as correct
  average: true
  steps_per_pass: 1  # epochs, each checked on dev, into which a pass over the corpus is cut
trainer:
  max_epochs: 10
