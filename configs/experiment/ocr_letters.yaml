# @package _global_
# Handwritten words (Taskar et al. 2003), trained on fold 1 and tested on the other nine. The model
# is 26 x 128 weights and 26 x 26 transitions, and nothing is chosen on a dev set.

defaults:
  - override /features: stored
  - override /model: plain
  - override /solver: one_slack

data:
  batch_size: 1024  # utterances in a batch
  dev_share: 0  # no dev set
  test_speakers: ["fold[!1]"]  # every fold but the first
initialize:
  normalization: false  # the inputs are used as they are
  transitions: false  # the transition scores start at zero
freeze: [layer.start, layer.end]  # no weights for a word's first and last letter
solver:
  C: 0.1  # the weight of the summed losses against the regulariser
tuning:
  scales: []  # the acoustic scale is not tuned
  penalties: []  # nor is the insertion penalty
