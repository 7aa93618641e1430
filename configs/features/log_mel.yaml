_target_: ssvm_torch.features.LogMel
num_bins: 40
deltas: 0
subtract_mean: true
sample_rate: 16000
frame_shift: 0.01
frame_length: 0.025
