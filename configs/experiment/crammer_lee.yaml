# @package _global_
# Crammer and Lee (2012, 4). Their other rows are solver=passive_aggressive, diag and approx, and
# model.encoder.context=1 for three frames.
defaults:
  - override /model: correlations
  - override /solver: match

model:
  encoder:
    scale: 0.02
initialize:
  transitions: false
trainer:
  max_epochs: 20
tuning:
  scales: []
  penalties: []
