# Linear in a frame's features and their products in pairs (Crammer and Lee 2012).

kind: phones  # phones recognises labels; words searches a lexicon and a language model
encoder:  # what maps the features before the scorer: a module, a list of them, or null
  _target_: ssvm_torch.features.Correlations  # its class
  context: 0  # 1 adds the products with the frames before and after
  scale: 0.03  # multiplies them all; the smaller, the more an online update moves transitions
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
  bias: false  # whether each label has a constant term
states_per_label: 1  # HMM states for each phone, passed from left to right
max_duration: null  # the longest segment in frames, for a semi-Markov model; null is a chain
durations: null  # the module that scores a segment's length, in a semi-Markov model
