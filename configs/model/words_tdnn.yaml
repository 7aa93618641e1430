kind: words
encoder:
  _target_: ssvm_torch.scorers.Tdnn
  channels: 160
  dilations: [1, 1, 2, 3, 3, 3]
  width: 3
  dropout: 0.1
scorer:
  _target_: ssvm_torch.scorers.Linear
states_per_label: 3
context: triphone
leaves: 300
silence_probability: 0.5
beam: 20
max_active: 7000
lattice_beam: 8
