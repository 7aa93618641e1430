# A time-delay neural network (convolutions over time) under a chain of phones.

defaults:  # the files that this one builds on
  - common/phones@_here_

encoder:  # what maps the features before the scorer: a module, a list of them, or null
  _target_: ssvm_torch.scorers.Tdnn  # its class
  channels: 192  # features in each layer
  dilations: [1, 1, 2, 2]  # one for each layer: the step between the frames that it looks at
  width: 5  # how many frames a layer looks at; odd
  dropout: 0.15  # the share of each layer's outputs that is zeroed in training
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
