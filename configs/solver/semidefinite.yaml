# @package _global_
# Sha and Saul's solver for Gaussian mixtures: L-BFGS, then projected subgradient steps.

defaults:  # the loss that they use with it
  - override /criterion: sha_saul

solver:  # docs/solvers.md describes the method
  _target_: ssvm_torch.solvers.Semidefinite  # the solver's class
  trace_penalty: 1.0  # the weight of the regulariser, the traces of the precision matrices
  root_steps: 40  # L-BFGS steps on the square roots of those matrices
  projected_steps: 10  # steps after those, on the matrices; must be 0 for diagonal covariances
  step_size: 1e-4  # the size of the first projected step, as a share of the matrices' norm
  steps_per_epoch: 5  # steps between checkpoints; a step is about one pass over the corpus
trainer:  # what this solver changes in trainer/default.yaml
  max_epochs: 100  # the most epochs; it stops sooner when it is done
