kind: phones
encoder:
  _target_: ssvm_torch.features.Correlations
  context: 0  # 1 adds the products with the frames before and after
  scale: 0.03
scorer:
  _target_: ssvm_torch.scorers.Linear
  bias: false
states_per_label: 1
max_duration: null
durations: null
