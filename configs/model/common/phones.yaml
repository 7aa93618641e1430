# What every phone model has besides its scorer, unless its own file says otherwise.

kind: phones  # phones recognises labels; words searches a lexicon and a language model
encoder: null  # what maps the features before the scorer: a module, a list of them, or null
states_per_label: 1  # HMM states for each phone, passed from left to right
max_duration: null  # the longest segment in frames, for a semi-Markov model; null is a chain
durations: null  # the module that scores a segment's length, in a semi-Markov model
transitions: null  # the module that scores each pair of labels; null is a table of weights
