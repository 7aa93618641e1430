# @package _global_
# The network of `tdnn` under a semi-Markov model with boundary and duration scores.
defaults:
  - override /model: segmental
  - override /solver: adamw

trainer:
  max_epochs: 15
