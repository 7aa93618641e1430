# A linear transform of the features for each speaker.
defaults:
  - mllr

_target_: ssvm_torch.adaptation.ConstrainedMllr
