_target_: ssvm_torch.features.Waveform
sample_rate: 16000
frame_shift: 0.02
