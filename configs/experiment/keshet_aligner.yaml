# @package _global_
# Keshet's (2007) seven features, trained to place the boundaries of given phones.

defaults:
  - override /model: gaussian
  - override /second_pass: second_order
  - override /solver: passive_aggressive

model:
  states_per_label: 3  # HMM states for each unit
  scorer:
    components: 4  # Gaussians in each state's mixture
    covariance: diagonal  # variances only
second_pass:
  task: align  # the phones are given, and only their boundaries are searched
  ngram_order: 0  # so n-grams would add nothing
solver:
  C: 0.01  # limits the size of an update
trainer:
  max_epochs: 2  # passes over the corpus
