# The samples themselves, cut into frames, for an encoder that learns its own features.

_target_: ssvm_torch.features.Waveform  # the front end's class
sample_rate: 16000  # in Hz; audio at another rate is resampled
frame_shift: 0.02  # seconds from one frame to the next
