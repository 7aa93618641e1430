# @package _global_
# The system of `words_gmm` aligns the corpus. A network learns those frames, and then whole word
# sequences by a margin.
defaults:
  - override /model: words_tdnn
  - override /solver: adamw

em:
  acoustic_scale: 0.1
frame_loss:
  epochs: 2
  weight: 0.2
augment:
  speeds: [0.9, 1.1]
  time_masks: 0.1
  feature_masks: 0.1
  offset: 0.3
trainer:
  max_epochs: 8
tuning:
  scales: [0.12, 0.18, 0.25, 0.35, 0.5, 0.7, 1]  # a margin in frames makes the scores large
