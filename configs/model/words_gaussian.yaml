kind: words
encoder: null
scorer:
  _target_: ssvm_torch.scorers.GaussianMixture
  components: 8
  covariance: diagonal
states_per_label: 3
context: triphone         # or monophone, or word for whole-word models
leaves: 300               # the most states that the triphones are tied into
silence_probability: 0.5  # for each silence around words; 0 allows none
beam: 20                  # these three limit the search
max_active: 7000
lattice_beam: 8
