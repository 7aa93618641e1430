# A pretrained encoder that is trained further. It needs features=waveform.

defaults:  # the files that this one builds on
  - common/phones@_here_

encoder:  # what maps the features before the scorer: a module, a list of them, or null
  _target_: ssvm_torch.features.PretrainedEncoder  # its class
  name: facebook/wav2vec2-base-960h  # a model on the Hugging Face hub, or a folder
  layers: 8  # how many transformer layers to keep; null keeps all
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
