# @package _global_
# Handwritten words (Taskar et al. 2003), trained on fold 1 and tested on the other nine. The model
# is 26 x 128 weights and 26 x 26 transitions, and nothing is chosen on a dev set.
defaults:
  - override /features: stored
  - override /model: plain
  - override /solver: one_slack

data:
  batch_size: 1024
  dev_share: 0
  test_speakers: ["fold[!1]"]
initialize:
  normalization: false
  transitions: false
freeze: [layer.start, layer.end]
solver:
  C: 0.1
tuning:
  scales: []
  penalties: []
