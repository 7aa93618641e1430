# @package _global_
# Adapts a trained CTC model to new speech. It is what init_from a model of transformers' chooses.

defaults:
  - ctc

augment:  # so short a run has no need of masks
  time_masks: 0.0  # the share of frames hidden
  feature_masks: 0.0  # the share of features hidden
trainer:
  max_epochs: 3  # passes over the corpus
