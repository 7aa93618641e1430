# @package _global_
# A small network over the cached output of a frozen pretrained encoder.

defaults:
  - override /features: pretrained
  - override /model: tdnn
  - override /solver: adamw

model:
  encoder:
    dilations: [1, 1]  # two layers, since the features hold their context already
    width: 3  # frames that a layer looks at
trainer:
  max_epochs: 12  # passes over the corpus
