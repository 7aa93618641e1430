kind: phones
encoder:
  _target_: ssvm_torch.scorers.Tdnn
  channels: 192
  dilations: [1, 1, 2, 2]
  width: 5
  dropout: 0.15
scorer:
  _target_: ssvm_torch.scorers.Linear
states_per_label: 1
max_duration: null
durations: null
