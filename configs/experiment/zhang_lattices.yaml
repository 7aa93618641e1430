# @package _global_
# Zhang (2014, 8.2): triphones compensated by VTS, and a structured SVM over their phone-marked
# lattices. Its prior is the HMM, or the segmental CRF that init_from gives.
defaults:
  - override /model: words_gaussian
  - override /adaptation: vts
  - override /second_pass: lattices
  - override /solver: one_slack

data:
  snrs: [15, 10, 5]
  batch_size: 16
  first_pass_utterances: ["*train/clean/*"]
features:
  subtract_mean: false
model:
  leaves: 3143
  scorer:
    components: 16
second_pass:
  unit: phone
  lattice_beam: 5
solver:
  C: 0.0001
  prior: start
em:
  acoustic_scale: 0.1
tuning:
  scales: [0.5, 0.7, 1]
  penalties: [-2, 0, 2, 4, 6]
