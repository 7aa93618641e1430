# A kernel's features over a few frames, for any solver.

kind: phones  # phones recognises labels; words searches a lexicon and a language model
encoder:  # what maps the features before the scorer: a module, a list of them, or null
  - _target_: ssvm_torch.features.Splice  # the class of this step
    context: 1  # frames on either side that are joined to each frame
  - _target_: ssvm_torch.features.Nystrom  # the class of this step
    size: 1000  # features to make, each from a training frame; RandomFeatures takes this too
    kernel: rbf  # rbf, linear, polynomial or laplacian
    # the kernel's scale, where larger is narrower; null suits features of unit variance
    gamma: null
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
states_per_label: 1  # HMM states for each phone, passed from left to right
max_duration: null  # the longest segment in frames, for a semi-Markov model; null is a chain
durations: null  # the module that scores a segment's length, in a semi-Markov model
