# A kernel machine on frames. It needs solver=one_slack, passive_aggressive or perceptron.

defaults:  # the files that this one builds on
  - common/phones@_here_

scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.KernelExpansion  # its class
  kernel: rbf  # rbf, linear, polynomial or laplacian
  gamma: null  # the kernel's scale, where larger is narrower; null suits features of unit variance
  degree: 2  # the polynomial kernel's exponent
  offset: 1.0  # the polynomial kernel's constant term
  budget: 6000  # the most support vectors; null is no limit
