# Mel-frequency cepstral coefficients, the usual input of Gaussians.

_target_: ssvm_torch.features.Mfcc  # the front end's class
num_coefficients: 13  # cepstral coefficients kept for each frame
num_bins: 23  # filters in the mel filter bank
deltas: 2  # time derivatives to append: 0 for none, 1 for deltas, 2 for delta-deltas too
subtract_mean: true  # whether to subtract each utterance's mean from its features
sample_rate: 16000  # in Hz; audio at another rate is resampled
frame_shift: 0.01  # seconds from one frame to the next
frame_length: 0.025  # seconds of audio in each frame's window
