# @package _global_
# The network of `tdnn` under a semi-Markov model with boundary and duration scores. The labels'
# times guide the frame loss alone: held to exact boundaries, it fits their noise.
defaults:
  - override /model: segmental
  - override /solver: adamw

data:
  reference: transcript
frame_loss:
  epochs: 2
  weight: 0.2
augment:
  time_masks: 0.1
  feature_masks: 0.1
trainer:
  max_epochs: 30
