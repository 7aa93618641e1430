# @package _global_
# The same seven features, trained to place the boundaries of given phones.
defaults:
  - override /model: gaussian
  - override /second_pass: second_order
  - override /solver: passive_aggressive

model:
  states_per_label: 3
  scorer:
    components: 4
    covariance: diagonal
second_pass:
  task: align
  ngram_order: 0
solver:
  C: 0.001
trainer:
  max_epochs: 3
