# @package _global_
# For placing phone boundaries: a small semi-Markov network on frames of 5 ms.
defaults:
  - override /features: log_mel
  - override /model: segmental
  - override /solver: adamw

data:
  batch_size: 2
features:
  frame_shift: 0.005
  frame_length: 0.016
  deltas: 1
model:
  encoder:
    channels: 96
    dilations: [1, 2, 3]
    dropout: 0.2
  max_duration: 50
  durations:
    _target_: ssvm_torch.scorers.GaussianDurations
    logarithmic: true
augment:
  feature_masks: 0.1
  offset: 0.3
trainer:
  max_epochs: 15
