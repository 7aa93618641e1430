# @package _global_
# Trains a CTC model further, against the rivals that an n-gram of its tokens makes likely.
# Without init_from, it begins with a short run of experiment=ctc.

defaults:
  - ctc

ctc_start:
  epochs: 1  # of plain CTC, if there is no init_from
rivals:
  graph: tokens  # an n-gram of the transcripts' tokens
  order: 3  # its order
  histories: null  # as many as a quick search allows
trainer:
  max_epochs: 5  # passes over the corpus
