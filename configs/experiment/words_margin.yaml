# @package _global_
# Gaussians like those of `words_gmm` align the corpus. A network at a third of the frame rate then
# learns whole sequences by a margin, on features that are adapted to each speaker.

defaults:
  - override /model: words_tdnn
  - override /adaptation: auto_input
  - override /solver: adamw

features:
  num_bins: 40  # a network can use finer detail than Gaussians can
  num_coefficients: 24  # and more of the cepstrum
em:
  acoustic_scale: 0.08  # the weight of the Gaussians' log-likelihoods against the other scores
  flat_start_minutes: 60  # the flat start takes at most so much of the shortest utterances
  beam: 10  # of the search that aligns a transcript
  projection: 3  # frames on either side that are spliced and projected
  aligner:  # where those Gaussians differ from the network's settings
    context: cross_word  # a phone's HMM depends on both neighbours
    states_per_label: 3  # at the full frame rate
    learn_transitions: true  # each state has its own probability of lasting another frame
    beam: 11  # they decode only to give the baseline
frame_loss:
  weight: 0.2  # beside the criterion, the network learns the aligned label of each frame
augment:
  speeds: [0.9, 1.1]  # a slower and a faster copy of each utterance
  time_masks: 0.05  # the share of frames hidden, against overfitting
  feature_masks: 0.05  # the share of features hidden, against overfitting
  offset: 0.3  # a random offset for each utterance, as another microphone would give
trainer:
  max_epochs: 12  # passes over the corpus
  precision: auto  # bfloat16 where the hardware has it
tuning:
  scales: [0.12, 0.18, 0.25, 0.35, 0.5, 0.6, 0.7, 0.85, 1, 1.2]  # a margin makes the scores large
