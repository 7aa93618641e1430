# @package _global_
# Sha and Saul's solver for Gaussian mixtures: L-BFGS, then projected subgradient steps.
defaults:
  - override /criterion: sha_saul

solver:
  _target_: ssvm_torch.solvers.Semidefinite
  trace_penalty: 1.0
  root_steps: 40
  projected_steps: 10  # must be 0 for diagonal covariances
  step_size: 1e-4      # of the first projected step, as a share of the matrices' norm
  steps_per_epoch: 5
trainer:
  max_epochs: 100
