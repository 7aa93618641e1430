# @package _global_
# Cutting planes with a slack for each utterance.

defaults:  # it works on the hinge loss alone
  - override /criterion: hinge

solver:  # docs/solvers.md describes the method
  _target_: ssvm_torch.solvers.NSlack  # the solver's class
  C: 0.01  # the objective is |w - prior|^2 / 2 + C * the sum of the hinge losses
  prior: zero  # what the weights are pulled towards: zero, or start for their initial values
  tolerance: 0.01  # it stops when the duality gap is this share of the objective
  max_rounds: 10  # how often to choose again among the paths that fit a transcript
  patience: 3  # steps for which an unused constraint is kept
  parallel: false  # true searches the whole corpus before each update, which processes can share
  steps_per_epoch: 5  # steps between checkpoints; a step is about one pass over the corpus
trainer:  # what this solver changes in trainer/default.yaml
  max_epochs: 100  # the most epochs; it stops sooner when it is done
