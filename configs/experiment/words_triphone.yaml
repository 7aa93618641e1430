# @package _global_
# Plain word-internal triphones by maximum likelihood: the HMM that the papers compare with.

defaults:
  - override /model: words_gaussian

model:
  scorer:
    components: 8  # the most Gaussians in a state's mixture
em:
  acoustic_scale: 0.1  # the weight of the Gaussians' log-likelihoods against the other scores
augment:
  speeds: [0.9, 1.1]  # a slower and a faster copy of each utterance
trainer:
  max_epochs: 0  # EM alone, with no margin training
