# @package _global_
# Zhang (2014, 8.1): whole-word HMMs from clean speech, compensated by VTS, under a structured SVM.
# The names of the utterances are AURORA 2's, which data.noise gives any other corpus too.
defaults:
  - override /model: words_gaussian
  - override /adaptation: vts
  - override /second_pass: lattices
  - override /solver: one_slack

data:
  strings: 2
  noisy_copies: 2
  test_share: 0.33
  word_units: 4  # of 4 states each
  ngram_order: 0
  batch_size: 32
  first_pass_utterances: ["*train/clean/*"]
  second_pass_utterances: ["*N[234]_SNR1[05]/*", "*N[234]_SNR20/*"]
features:
  sample_rate: 8000
  subtract_mean: false
model:
  context: monophone
  states_per_label: 4
  beam: 40
  scorer:
    components: 3
solver:
  C: 0.01
em:
  acoustic_scale: 0.1
tuning:
  scales: []
  penalties: [-2, 0, 1, 2, 4, 6, 9, 13, 18]
