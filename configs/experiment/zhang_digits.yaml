# @package _global_
# Zhang (2014, 8.1): whole-word HMMs from clean speech, compensated by VTS, under a structured SVM.
# The names of the utterances are AURORA 2's, which data.noise gives any other corpus too.

defaults:
  - override /model: words_gaussian
  - override /adaptation: vts
  - override /second_pass: lattices
  - override /solver: one_slack

data:
  strings: 2  # each recording of a digit is used in two strings
  noisy_copies: 2  # of each string, in each noisy set
  test_share: 0.33  # set aside if the corpus has no test set
  word_units: 4  # each word has four units of its own, of four states each
  ngram_order: 0  # any digit may follow any other
  batch_size: 32  # utterances in a batch
  first_pass_utterances: ["*train/clean/*"]  # the HMMs learn from clean speech
features:
  sample_rate: 8000  # that of AURORA 2
  subtract_mean: false  # VTS estimates the channel instead
model:
  context: monophone  # the units belong to their words, and need no context
  states_per_label: 4  # HMM states for each unit
  beam: 40  # twice the usual width of the search
  scorer:
    components: 3  # Gaussians in each state's mixture
criterion:
  margin: 5  # for each word error
solver:
  C: 0.003  # the weight of the summed losses against the regulariser
  prior: start  # the weights are pulled towards the HMMs', the identity
em:
  acoustic_scale: 0.1  # the weight of the Gaussians' log-likelihoods against the other scores
tuning:
  scales: []  # the acoustic scale is not tuned
  penalties: [-2, 0, 1, 2, 4, 6, 9, 13, 18]  # insertion penalties to try on dev
