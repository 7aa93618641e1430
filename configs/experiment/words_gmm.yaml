# @package _global_
# Words from transcripts alone, by maximum likelihood: a flat start, triphones across words, spliced
# features under LDA and a semi-tied transform, and speaker-adaptive training.

defaults:
  - override /model: words_gaussian
  - override /adaptation: auto

data:
  rank_homophones: true  # words that sound alike and tie go to the commoner in training
model:
  context: cross_word  # a phone's HMM depends on both neighbours, in whichever word they are
  leaves: null  # the tied states grow with the corpus
  learn_transitions: true  # each state has its own probability of lasting another frame
  beam: 16  # the search drops paths that score this far below the best
  max_active: 5000  # the most states that the search keeps at a frame
em:
  acoustic_scale: 0.08  # the weight of the Gaussians' log-likelihoods against the other scores
  flat_start_minutes: 60  # the flat start takes at most so much of the shortest utterances
  beam: 10  # of the search that aligns a transcript
  projection: 3  # frames on either side that are spliced and projected
  speaker_adaptive: true  # each training speaker has a transform too
trainer:
  max_epochs: 0  # EM alone, with no margin training
tuning:
  scales: [0.35, 0.5, 0.6, 0.7, 0.85, 1, 1.2, 1.4, 2]  # factors on the acoustic scale to try on dev
