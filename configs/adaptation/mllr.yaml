# A linear transform of the means for each speaker. It needs diagonal Gaussians.
_target_: ssvm_torch.adaptation.Mllr
rounds: 2          # of recognising, and estimating again
prior_frames: 200  # that pull the transform towards none
