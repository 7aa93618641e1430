# What every word model has besides its scorer, unless its own file says otherwise.

kind: words  # phones recognises labels; words searches a lexicon and a language model
encoder: null  # what maps the features before the scorer: a module, a list of them, or null
states_per_label: 3  # HMM states for each phone, passed from left to right
# what a phone's HMM depends on: cross_word (both neighbours), triphone (those within its word),
# biphone (the phone before), monophone (nothing) or word
context: triphone
leaves: 300  # the most states that the triphones are tied into; null grows with the corpus
learn_transitions: false  # whether each state has its own probability of lasting another frame
silence_probability: 0.5  # the probability of a silence before or after a word; 0 allows none
beam: 20  # the search drops paths that score this far below the best
max_active: 7000  # the most states that the search keeps at a frame
lattice_beam: 8  # a lattice keeps the paths that score within this of the best
guess_pronunciations: false  # whether aligning guesses the words that the lexicon lacks
refine_boundaries: false  # whether aligning moves the boundaries to where the spectrum changes
strict_alignment: false  # whether aligning makes every word and all speech match
