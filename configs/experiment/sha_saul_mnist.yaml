# @package _global_
# Sha and Saul (2007, 2.4): mixtures for plain classification. Each image is a sequence of one frame.
defaults:
  - override /features: stored
  - override /model: gaussian
  - override /solver: semidefinite
  - override /criterion: frame_margin

data:
  batch_size: 4096
  test_share: 0.2
model:
  encoder:
    _target_: ssvm_torch.features.PrincipalComponents
    size: 40
initialize:
  normalization: false
em:
  fixed_components: true
  acoustic_scale: 0.05
solver:
  trace_penalty: 0.1
freeze: [layer]
tuning:
  scales: []
  penalties: []
