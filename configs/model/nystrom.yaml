# A kernel's features over a few frames, for any solver.
kind: phones
encoder:
  - _target_: ssvm_torch.features.Splice
    context: 1
  - _target_: ssvm_torch.features.Nystrom  # or RandomFeatures
    size: 1000
    kernel: rbf
    gamma: null
scorer:
  _target_: ssvm_torch.scorers.Linear
states_per_label: 1
max_duration: null
durations: null
