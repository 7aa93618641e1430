defaults:
  - tdnn

scorer:
  _target_: ssvm_torch.scorers.SegmentScorer  # or DenseSegmentScorer
max_duration: 30
durations:
  _target_: ssvm_torch.scorers.LearnedDurations  # or GaussianDurations
