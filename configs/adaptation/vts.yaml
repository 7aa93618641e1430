# Noise compensation for each recording. It needs MFCCs and diagonal Gaussians.
_target_: ssvm_torch.adaptation.Vts
edge_frames: 20   # at either end, which give the first estimate of the noise
rounds: 2         # of recognising, and estimating noise and channel again
steps: 2          # of Gauss-Newton in each
exponent: 1.0     # 1 if the powers of speech and noise add, 0.5 if their magnitudes do
prior_frames: 10  # that pull the channel towards none
