# Linear in each frame's features as they are.
kind: phones
encoder: null
scorer:
  _target_: ssvm_torch.scorers.Linear
  bias: false
states_per_label: 1
max_duration: null
durations: null
