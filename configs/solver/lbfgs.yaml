# @package _global_
# L-BFGS over the whole corpus, to convergence. It suits a smooth loss on few weights.

defaults:  # a CRF's loss; softmax_margin, mbr and mce are smooth too
  - override /criterion: cml

solver:  # docs/solvers.md describes the method
  _target_: ssvm_torch.solvers.Lbfgs  # the solver's class
  C: 0.01  # the objective is |w - prior|^2 / 2 + C * the sum of the losses
  prior: zero  # what the weights are pulled towards: zero, or start for their initial values
  tolerance: 0.001  # it stops when five steps lower the objective by at most this share of it
  steps_per_epoch: 20  # steps between checkpoints; a step is about one pass over the corpus
trainer:  # what this solver changes in trainer/default.yaml
  max_epochs: 100  # the most epochs; it stops sooner when it is done
