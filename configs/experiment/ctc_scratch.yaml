# @package _global_
# A small CTC network from random weights. It needs no download and no extra.

defaults:
  - ctc
  - override /features: log_mel
  - override /model: ctc_tdnn

initialize:
  normalization: true  # each feature gets mean 0 and variance 1
trainer:
  max_epochs: 20  # passes over the corpus
