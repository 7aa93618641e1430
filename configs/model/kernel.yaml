# For solver=one_slack, passive_aggressive or perceptron.
kind: phones
encoder: null
scorer:
  _target_: ssvm_torch.scorers.KernelExpansion
  kernel: rbf   # or linear, polynomial, laplacian
  gamma: null   # null suits features of unit variance
  degree: 2     # these two are the polynomial's
  offset: 1.0
  budget: 6000  # the most support vectors; null is no limit
states_per_label: 1
max_duration: null
durations: null
