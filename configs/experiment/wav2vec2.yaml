# @package _global_
# A small network over the cached output of a frozen pretrained encoder.
defaults:
  - override /features: pretrained
  - override /model: tdnn
  - override /solver: adamw

model:
  encoder:
    dilations: [1, 1]
    width: 3
trainer:
  max_epochs: 12
