# @package _global_
# An aligner for one corpus, in any language. It trains on all of it, and measures nothing.

defaults:
  - override /model: words_gaussian

data:
  hold_out: false  # every utterance is trained on
  guess_pronunciations: true  # also those with words that the lexicon lacks
  ngram_order: 1  # aligning needs no language model
model:  # for a flat start; otherwise these are the English model's
  context: cross_word  # a phone's HMM depends on both neighbours, in whichever word they are
  leaves: null  # the tied states grow with the corpus
  learn_transitions: true  # each state has its own probability of lasting another frame
em:
  from_english: true  # the Gaussians start as the English model's, if the phones can be mapped
  prior_frames: 3  # so few that a small corpus moves them
  acoustic_scale: 0.08  # the weight of the Gaussians' log-likelihoods against the other scores
  flat_start_minutes: 60  # the flat start takes at most so much of the shortest utterances
aligning_network:
  epochs: 4  # few, so that it does not learn a wrong transcript by heart
trainer:
  max_epochs: 0  # EM alone, with no margin training
