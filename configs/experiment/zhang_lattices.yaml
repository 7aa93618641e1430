# @package _global_
# Zhang (2014, 8.2): triphones compensated by VTS, and a structured SVM over their phone-marked
# lattices. Its prior is the HMM, or the segmental CRF that init_from gives.

defaults:
  - override /model: words_gaussian
  - override /adaptation: vts
  - override /second_pass: lattices
  - override /solver: one_slack

data:
  snrs: [15, 10, 5]  # in dB, for the noises of data.noise
  batch_size: 16  # utterances in a batch
  first_pass_utterances: ["*train/clean/*"]  # the HMMs learn from clean speech
features:
  subtract_mean: false  # VTS estimates the channel instead
model:
  leaves: 3143  # the most tied states
  scorer:
    components: 16  # Gaussians in each state's mixture
second_pass:
  unit: phone  # the segments are phones
  lattice_beam: 5  # narrow, since the lattices' features are held in memory
criterion:
  margin: 2  # for each phone error
solver:
  C: 0.0003  # the weight of the summed losses against the regulariser
  prior: start  # the weights are pulled towards those that the run starts from
em:
  acoustic_scale: 0.1  # the weight of the Gaussians' log-likelihoods against the other scores
tuning:
  scales: [0.5, 0.7, 1]  # factors on the acoustic scale to try on dev
  penalties: [-2, 0, 2, 4, 6]  # insertion penalties to try on dev
