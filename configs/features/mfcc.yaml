_target_: ssvm_torch.features.Mfcc
num_coefficients: 13
num_bins: 23
deltas: 2
subtract_mean: true
sample_rate: 16000
frame_shift: 0.01
frame_length: 0.025
