# @package _global_
# Words from transcripts alone: a flat start, then tied triphones, by maximum likelihood.
defaults:
  - override /model: words_gaussian

em:
  acoustic_scale: 0.1
augment:
  speeds: [0.9, 1.1]
trainer:
  max_epochs: 0
