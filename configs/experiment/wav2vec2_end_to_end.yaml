# @package _global_
# A pretrained encoder's transformer layers, trained with the criterion. It is meant for a GPU.

defaults:
  - override /features: waveform
  - override /model: pretrained
  - override /solver: adamw

# the convolutions over the waveform stay as they were pretrained
freeze: [encoder.network.feature_extractor]
initialize:
  normalization: false  # the inputs are used as they are
solver:
  encoder_lr: 5e-5  # small steps, so as to keep what pretraining has learnt
trainer:
  gradient_clip_val: 100  # the largest norm of a gradient
