# Noise compensation for each recording. It needs MFCCs and diagonal Gaussians.

_target_: ssvm_torch.adaptation.Vts  # the class that adapts the Gaussians
edge_frames: 20  # frames at either end of a recording that give the first estimate of its noise
rounds: 2  # how often to recognise the audio and estimate noise and channel again
steps: 2  # Gauss-Newton steps in each round
exponent: 1.0  # 1 if the powers of speech and noise add, 0.5 if their magnitudes do
prior_frames: 10  # frames' worth of pull towards a channel that changes nothing
