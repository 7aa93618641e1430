# @package _global_
# Passive-aggressive updates (Keshet et al. 2006).

defaults:  # it works on the hinge loss alone
  - override /criterion: hinge

solver:  # docs/solvers.md describes the method
  _target_: ssvm_torch.solvers.PassiveAggressive  # the solver's class
  C: 1.0  # limits the size of an update
  distance: frames  # how wrong a decoded path is: frames counts wrong frames, edits wrong phones
  tolerance: 0  # a distance up to this counts as correct
  average: true  # whether the model is the mean of the weights over all updates
  steps_per_pass: 1  # epochs, each checked on dev, into which a pass over the corpus is cut
trainer:  # what this solver changes in trainer/default.yaml
  max_epochs: 10  # how many epochs; the best on dev is kept
