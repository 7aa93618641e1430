# @package _global_
# Sha and Saul (2007, 2.4): mixtures for plain classification. Each image is a sequence of one frame.

defaults:
  - override /features: stored
  - override /model: gaussian
  - override /solver: semidefinite
  - override /criterion: frame_margin

data:
  batch_size: 4096  # images in a batch
  test_share: 0.2  # set aside if the corpus has no test set
model:
  encoder:
    _target_: ssvm_torch.features.PrincipalComponents  # the pixels are reduced by PCA
    size: 40  # to so many components
  scorer:
    components: 2  # Gaussians for each class
initialize:
  normalization: false  # the inputs are used as they are
em:
  fixed_components: true  # each frame keeps the mixture component that EM gave it, as in the paper
  acoustic_scale: 0.05  # the weight of the Gaussians' log-likelihoods against the other scores
solver:
  trace_penalty: 0.1  # the weight of the regulariser
freeze: [layer]  # one frame has no transitions to learn
tuning:
  scales: []  # the acoustic scale is not tuned
  penalties: []  # nor is the insertion penalty
