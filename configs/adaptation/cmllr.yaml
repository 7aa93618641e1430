# A linear transform of the features for each speaker.

defaults:  # the files that this one builds on
  - mllr

_target_: ssvm_torch.adaptation.ConstrainedMllr  # the class that adapts the Gaussians
