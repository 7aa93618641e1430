# @package _global_
# Keshet et al. (2006, 5): a sum of three kernels, and one pass of passive-aggressive updates.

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
    thresholds: [5, 10, 15, 20, 25, 30, 35, 40]  # those lengths, in frames
    weight: 0.02  # this kernel's weight in the sum
  transitions:
    # a weight for each probability that a transition reaches
    _target_: ssvm_torch.scorers.ThresholdTransitions
    thresholds: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]  # those probabilities
    weight: 0.02  # this kernel's weight in the sum
solver:
  C: 80  # limits the size of an update
  distance: edits  # a path is as wrong as its edit distance
  average: false  # the weights are chosen on dev instead
  steps_per_pass: 4  # the paper keeps the best of all weights on dev, and this the best of four
trainer:
  max_epochs: 4  # four quarters make the one pass
tuning:
  scales: []  # the acoustic scale is not tuned
  penalties: []  # nor is the insertion penalty
