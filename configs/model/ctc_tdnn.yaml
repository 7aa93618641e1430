# CTC by a time-delay network that starts from random weights.

defaults:  # the files that this one builds on
  - common/ctc@_here_

scorer:  # the network
  _target_: ssvm_torch.scorers.Tdnn  # its class
  channels: 256  # the size of each hidden layer
  dilations: [1, 1, 2, 2, 3, 3, 4, 4]  # one convolution for each, with so many frames between its taps
  width: 3  # frames that a convolution looks at
  dropout: 0.1  # the share of hidden values dropped in training
  stride: 2  # frames of features for each frame of scores
