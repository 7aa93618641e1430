# A word recogniser whose HMM states are scored by a time-delay neural network.

defaults:  # the files that this one builds on
  - common/words@_here_

encoder:  # what maps the features before the scorer: a module, a list of them, or null
  _target_: ssvm_torch.scorers.Tdnn  # its class
  channels: 320  # features in each layer
  dilations: [2, 1, 1, 1, 2, 2, 1, 1]  # for each layer, the step between the frames it looks at
  width: 3  # how many frames a layer looks at; odd
  dropout: 0.1  # the share of each layer's outputs that is zeroed in training
  stride: 3  # frames of features for each frame of scores
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
states_per_label: 1  # HMM states for each phone, passed from left to right
# what a phone's HMM depends on: cross_word (both neighbours), triphone (those within its word),
# biphone (the phone before), monophone (nothing) or word
context: biphone
leaves: null  # the most states that the triphones are tied into; null grows with the corpus
# the search drops paths that score this far below the best; null is 15, or 150 for a vocabulary
# of at most 300 words
beam: null
guess_pronunciations: true  # whether aligning guesses the words that the lexicon lacks
refine_boundaries: true  # whether aligning moves the boundaries to where the spectrum changes
