# @package _global_
# The network of `tdnn` under a semi-Markov model with boundary and duration scores. The labels'
# times guide the frame loss alone: held to exact boundaries, it fits their noise.

defaults:
  - override /model: segmental
  - override /solver: adamw

data:
  reference: transcript  # the criterion chooses the boundaries
frame_loss:
  epochs: 2  # the network first learns the label of each frame
  weight: 0.2  # and keeps some of that loss beside the criterion
augment:
  time_masks: 0.1  # the share of frames hidden, against overfitting
  feature_masks: 0.1  # the share of features hidden, against overfitting
trainer:
  max_epochs: 30  # passes over the corpus
