# A kernel's features over a few frames, for any solver.

defaults:  # the files that this one builds on
  - common/phones@_here_

encoder:  # what maps the features before the scorer: a module, a list of them, or null
  - _target_: ssvm_torch.features.Splice  # the class of this step
    context: 1  # frames on either side that are joined to each frame
  - _target_: ssvm_torch.features.Nystrom  # the class of this step
    size: 1000  # features to make, each from a training frame; RandomFeatures takes this too
    kernel: rbf  # rbf, linear, polynomial or laplacian
    # the kernel's scale, where larger is narrower; null suits features of unit variance
    gamma: null
scorer:  # the module that scores each label
  _target_: ssvm_torch.scorers.Linear  # its class
