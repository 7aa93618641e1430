# @package _global_
# A convolutional network under a chain.

defaults:
  - override /model: tdnn
  - override /solver: adamw

trainer:
  max_epochs: 15  # passes over the corpus
