# @package _global_
# Keshet et al. (2006, 5): a sum of three kernels, and one pass of passive-aggressive updates.
defaults:
  - override /model: kernel
  - override /solver: passive_aggressive

data:
  train_folded: true
model:
  scorer:
    gamma: 0.08333  # 1 / (2 sigma^2), with sigma^2 = 6
    budget: null
  max_duration: 50
  durations:
    _target_: ssvm_torch.scorers.ThresholdDurations
    thresholds: [5, 10, 15, 20, 25, 30, 35, 40]
    weight: 0.02
  transitions:
    _target_: ssvm_torch.scorers.ThresholdTransitions
    thresholds: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
    weight: 0.02
solver:
  C: 80
  distance: edits
  average: false
  steps_per_pass: 4  # the paper keeps the best of all weights on dev, and this the best of four
trainer:
  max_epochs: 4
tuning:
  scales: []
  penalties: []
