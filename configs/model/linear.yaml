kind: phones
encoder:
  _target_: ssvm_torch.features.Splice
  context: 4
scorer:
  _target_: ssvm_torch.scorers.Linear
states_per_label: 1
max_duration: null
durations: null
