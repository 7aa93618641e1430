# A word recogniser whose HMM states are Gaussian mixtures.

defaults:  # the files that this one builds on
  - common/words@_here_

scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.GaussianMixture  # its class
  components: 16  # the most Gaussians in a state's mixture; one with few frames gets fewer
  covariance: diagonal  # full or diagonal
guess_pronunciations: true  # whether aligning guesses the words that the lexicon lacks
refine_boundaries: true  # whether aligning moves the boundaries to where the spectrum changes
