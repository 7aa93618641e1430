# @package _global_
# A pretrained encoder's transformer layers, trained with the criterion. It is meant for a GPU.
defaults:
  - override /features: waveform
  - override /model: pretrained
  - override /solver: adamw

freeze: [encoder.network.feature_extractor]
initialize:
  normalization: false
solver:
  encoder_lr: 5e-5
trainer:
  gradient_clip_val: 100
