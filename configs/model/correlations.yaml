# Linear in a frame's features and their products in pairs (Crammer and Lee 2012).

defaults:  # the files that this one builds on
  - common/phones@_here_

encoder:  # what maps the features before the scorer: a module, a list of them, or null
  _target_: ssvm_torch.features.Correlations  # its class
  context: 0  # 1 adds the products with the frames before and after
  scale: 0.03  # multiplies them all; the smaller, the more an online update moves transitions
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
  bias: false  # whether each label has a constant term
