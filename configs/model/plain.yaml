# Linear in each frame's features as they are.

kind: phones  # phones recognises labels; words searches a lexicon and a language model
encoder: null  # what maps the features before the scorer: a module, a list of them, or null
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
  bias: false  # whether each label has a constant term
states_per_label: 1  # HMM states for each phone, passed from left to right
max_duration: null  # the longest segment in frames, for a semi-Markov model; null is a chain
durations: null  # the module that scores a segment's length, in a semi-Markov model
