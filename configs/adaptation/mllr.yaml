# A linear transform of the means for each speaker. It needs diagonal Gaussians.

_target_: ssvm_torch.adaptation.Mllr  # the class that adapts the Gaussians
rounds: 2  # how often to recognise the audio and estimate the transform again
prior_frames: 200  # frames' worth of pull towards no transform, for speakers with little audio
beam: null  # a narrower beam for those rounds; null for the model's own
max_frames: null  # the most frames of a speaker to estimate from; null for all
first_frames: null  # the same, for the rounds before the last
steps: 1  # steps of EM in each round
