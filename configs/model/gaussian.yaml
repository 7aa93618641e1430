kind: phones
encoder: null
scorer:
  _target_: ssvm_torch.scorers.GaussianMixture
  components: 1
  covariance: full  # or diagonal
states_per_label: 1
max_duration: null  # in frames; a number makes the model semi-Markov
durations: null
