# @package _global_
# The Gaussians of `words_gmm`, or those of init_from, then trained by a margin.

defaults:
  - words_gmm

freeze: [scorer.scale]  # the variances stay; a step in them moves a state's whole score too far
baum_welch:
  use: auto  # wherever the rivals are phones
criterion:
  margin: 0.3  # how far the reference must outscore a rival path, for each wrong frame
rivals:
  order: 3  # of the phone n-gram, which has many more HMMs for triphones than for biphones
  sharpness: 1.5  # multiplies the scores of its paths
  tolerance: 0.01  # with more, a rival that deletes a short phone would have no wrong frame
solver:
  optimizer:  # the torch optimiser
    eps: 0.02  # a Gaussian with few frames, and so small gradients, takes smaller steps
  lr: 0.002  # the scorer's learning rate
trainer:
  max_epochs: 1  # passes over the corpus
  limit_val_batches: 0  # errors on dev say little until the insertion penalty is tuned again
