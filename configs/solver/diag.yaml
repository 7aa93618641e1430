# Online updates with a variance for each weight: DIAG of Crammer and Lee (2012).

defaults:  # the files that this one builds on
  - passive_aggressive
  - _self_

_target_: ssvm_torch.solvers.ConfidenceWeighted  # the solver's class
variant: diag  # which of their three updates of each weight's variance to use
