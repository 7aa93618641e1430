# @package _global_
# Keshet et al. (2006, 5): a sum of three kernels, and one pass of passive-aggressive updates.
# The duration thresholds and the averaging depart from the paper, as docs/papers.md explains.

defaults:
  - override /model: kernel
  - override /solver: passive_aggressive

data:
  train_folded: true  # trains on the classes that are scored
model:
  scorer:
    gamma: 0.08333  # 1 / (2 sigma^2), with sigma^2 = 6
    budget: null  # every support vector is kept
  max_duration: 50  # the longest phone, in frames
  durations:
    # a weight for each phone and each length that it reaches
    _target_: ssvm_torch.scorers.ThresholdDurations
    thresholds: [1, 2, 3, 4, 5, 7, 10, 15, 20, 30]  # those lengths, in frames
    weight: 0.1  # this kernel's weight in the sum
  transitions:
    # a weight for each probability that a transition reaches
    _target_: ssvm_torch.scorers.ThresholdTransitions
    thresholds: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]  # those probabilities
    weight: 0.02  # this kernel's weight in the sum
solver:
  C: 80  # limits the size of an update
  distance: edits  # a path is as wrong as its edit distance
trainer:
  max_epochs: 1  # one pass over the corpus
tuning:
  scales: []  # the acoustic scale is not tuned
  penalties: []  # nor is the insertion penalty
