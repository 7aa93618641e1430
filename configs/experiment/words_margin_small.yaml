# @package _global_
# `words_margin` for a small vocabulary, whose words differ in fine detail. Triphones align the
# corpus. A network learns those frames, and then whole word sequences by a margin.

defaults:
  - override /model: words_tdnn_small
  - override /solver: adamw

em:
  acoustic_scale: 0.1  # the weight of the Gaussians' log-likelihoods against the other scores
frame_loss:
  epochs: 2  # the network first learns the label of each frame
  weight: 0.2  # and keeps some of that loss beside the criterion
augment:
  speeds: [0.9, 1.1]  # a slower and a faster copy of each utterance
  time_masks: 0.1  # the share of frames hidden, against overfitting
  feature_masks: 0.1  # the share of features hidden, against overfitting
  offset: 0.3  # a random offset for each utterance, as another microphone would give
trainer:
  max_epochs: 8  # passes over the corpus
tuning:
  scales: [0.12, 0.18, 0.25, 0.35, 0.5, 0.7, 1]  # a margin in frames makes the scores large
