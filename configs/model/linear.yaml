# Linear in a window of frames.

defaults:  # the files that this one builds on
  - common/phones@_here_

encoder:  # what maps the features before the scorer: a module, a list of them, or null
  _target_: ssvm_torch.features.Splice  # its class
  context: 4  # frames on either side that are joined to each frame
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
