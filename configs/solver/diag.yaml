# Crammer and Lee's DIAG.
defaults:
  - passive_aggressive
  - _self_

_target_: ssvm_torch.solvers.ConfidenceWeighted
variant: diag
