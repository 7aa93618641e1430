# Crammer and Lee's MATCH.
defaults:
  - passive_aggressive
  - _self_

_target_: ssvm_torch.solvers.ConfidenceWeighted
variant: match
