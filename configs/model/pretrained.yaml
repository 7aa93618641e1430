# A pretrained encoder that is trained further. It needs features=waveform.

kind: phones  # phones recognises labels; words searches a lexicon and a language model
encoder:  # what maps the features before the scorer: a module, a list of them, or null
  _target_: ssvm_torch.features.PretrainedEncoder  # its class
  name: facebook/wav2vec2-base-960h  # a model on the Hugging Face hub, or a folder
  layers: 8  # how many transformer layers to keep; null keeps all
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
states_per_label: 1  # HMM states for each phone, passed from left to right
max_duration: null  # the longest segment in frames, for a semi-Markov model; null is a chain
durations: null  # the module that scores a segment's length, in a semi-Markov model
