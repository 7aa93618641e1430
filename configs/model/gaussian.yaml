# A phone HMM whose states are Gaussian mixtures.

defaults:  # the files that this one builds on
  - common/phones@_here_

scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.GaussianMixture  # its class
  components: 1  # Gaussians in each state's mixture
  covariance: full  # full or diagonal
