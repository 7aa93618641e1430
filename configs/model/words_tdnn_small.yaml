# As words_tdnn, for a small vocabulary: a smaller network, at the full frame rate.

kind: words  # phones recognises labels; words searches a lexicon and a language model
encoder:  # what maps the features before the scorer: a module, a list of them, or null
  _target_: ssvm_torch.scorers.Tdnn  # its class
  channels: 160  # features in each layer
  dilations: [1, 1, 2, 3, 3, 3]  # one for each layer: the step between the frames that it looks at
  width: 3  # how many frames a layer looks at; odd
  dropout: 0.1  # the share of each layer's outputs that is zeroed in training
  stride: 1  # frames of features for each frame of scores
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
states_per_label: 3  # HMM states for each phone, passed from left to right
# what a phone's HMM depends on: triphone (its neighbours), monophone (nothing) or word
context: triphone
leaves: 300  # the most states that the triphones are tied into
learn_transitions: false  # whether each state has its own probability of lasting another frame
silence_probability: 0.5  # of a silence before or after a word; 0 allows none
beam: 20  # the search drops paths that score this far below the best
max_active: 7000  # the most states that the search keeps at a frame
lattice_beam: 8  # a lattice keeps the paths that score within this of the best
guess_pronunciations: true  # whether aligning guesses the words that the lexicon lacks
refine_boundaries: true  # whether aligning moves the boundaries to where the spectrum changes
