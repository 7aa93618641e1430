# @package _global_
# For placing phone boundaries: a small semi-Markov network on frames of 5 ms.

defaults:
  - override /features: log_mel
  - override /model: segmental
  - override /solver: adamw

data:
  batch_size: 2  # utterances in a batch
features:
  frame_shift: 0.005  # a boundary can be no finer than this
  frame_length: 0.016  # a short window blurs a boundary less
  deltas: 1  # first derivatives show where the spectrum changes
model:
  encoder:
    channels: 96  # half as wide as tdnn's
    dilations: [1, 2, 3]  # one for each layer
    dropout: 0.2  # the share of outputs zeroed in training
  max_duration: 50  # the longest segment: 0.25 s
  durations:
    _target_: ssvm_torch.scorers.GaussianDurations  # a density over each phone's length
    logarithmic: true  # over the log of the length, which suits speech better
augment:
  feature_masks: 0.1  # the share of features hidden, against overfitting
  offset: 0.3  # a random offset for each utterance, as another microphone would give
trainer:
  max_epochs: 15  # passes over the corpus
