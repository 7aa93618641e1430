# @package _global_
# Crammer and Lee (2012, 4). Their other rows are solver=passive_aggressive, diag and approx, and
# model.encoder.context=1 for three frames.

defaults:
  - override /model: correlations
  - override /solver: match

model:
  encoder:
    scale: 0.02  # the smaller, the more of an update goes to the transitions
initialize:
  transitions: false  # the transition scores start at zero
trainer:
  max_epochs: 20  # passes over the corpus
tuning:
  scales: []  # the acoustic scale is not tuned
  penalties: []  # nor is the insertion penalty
