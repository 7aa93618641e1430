# @package _global_
# Keshet (2007): seven acoustic features and n-gram counts, searched over the lexicon and grammar.
# Gaussians are the frame classifier, unless init_from gives any other word model.
defaults:
  - override /model: words_gaussian
  - override /second_pass: second_order
  - override /solver: passive_aggressive

em:
  acoustic_scale: 0.1
solver:
  C: 0.01
trainer:
  max_epochs: 2
