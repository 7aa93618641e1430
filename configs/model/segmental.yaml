# The network of tdnn.yaml under a semi-Markov model, which scores whole segments.

defaults:  # the files that this one builds on
  - tdnn

scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.SegmentScorer  # its class; or DenseSegmentScorer
max_duration: 30  # the longest segment in frames, for a semi-Markov model; null is a chain
durations:  # the module that scores a segment's length, in a semi-Markov model
  _target_: ssvm_torch.scorers.LearnedDurations  # its class; or GaussianDurations
