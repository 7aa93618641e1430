# @package _global_
# Keshet (2007): seven acoustic features and n-gram counts, searched over the lexicon and grammar.
# Gaussians are the frame classifier, unless init_from gives any other word model.

defaults:
  - override /model: words_gaussian
  - override /second_pass: second_order
  - override /solver: passive_aggressive

model:
  scorer:
    components: 8  # the most Gaussians in a state's mixture
em:
  acoustic_scale: 0.1  # the weight of the Gaussians' log-likelihoods against the other scores
solver:
  C: 0.01  # limits the size of an update
trainer:
  max_epochs: 2  # passes over the corpus
