# @package _global_
# The averaged perceptron.
defaults:
  - override /criterion: hinge

solver:
  _target_: ssvm_torch.solvers.Perceptron
  C: 1.0            # limits the size of an update
  distance: frames  # or edits
  tolerance: 0      # a distance up to this counts as correct
  average: true
  steps_per_pass: 1  # epochs, each checked on dev, into which a pass over the corpus is cut
trainer:
  max_epochs: 10
