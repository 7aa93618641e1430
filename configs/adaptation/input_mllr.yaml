# A linear transform of a network's input for each speaker, which the network is trained with.

defaults:  # the files that this one builds on
  - mllr

_target_: ssvm_torch.adaptation.InputMllr  # the class that adapts the input
beam: 11  # the beam of the searches from which a transform is estimated
max_frames: 24000  # the most frames of a speaker to estimate from
