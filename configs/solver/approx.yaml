# Crammer and Lee's APPROX.
defaults:
  - passive_aggressive
  - _self_

_target_: ssvm_torch.solvers.ConfidenceWeighted
variant: approx
