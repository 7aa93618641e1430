# A kernel machine on frames. It needs solver=one_slack, passive_aggressive or perceptron.

kind: phones  # phones recognises labels; words searches a lexicon and a language model
encoder: null  # what maps the features before the scorer: a module, a list of them, or null
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.KernelExpansion  # its class
  kernel: rbf  # rbf, linear, polynomial or laplacian
  gamma: null  # the kernel's scale, where larger is narrower; null suits features of unit variance
  degree: 2  # the polynomial kernel's exponent
  offset: 1.0  # the polynomial kernel's constant term
  budget: 6000  # the most support vectors; null is no limit
states_per_label: 1  # HMM states for each phone, passed from left to right
max_duration: null  # the longest segment in frames, for a semi-Markov model; null is a chain
durations: null  # the module that scores a segment's length, in a semi-Markov model
