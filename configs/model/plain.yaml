# Linear in each frame's features as they are.

defaults:  # the files that this one builds on
  - common/phones@_here_

scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
  bias: false  # whether each label has a constant term
