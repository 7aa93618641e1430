# A pretrained encoder that is trained further. It needs features=waveform.
kind: phones
encoder:
  _target_: ssvm_torch.features.PretrainedEncoder
  name: facebook/wav2vec2-base-960h
  layers: 8
scorer:
  _target_: ssvm_torch.scorers.Linear
states_per_label: 1
max_duration: null
durations: null
