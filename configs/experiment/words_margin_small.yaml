# @package _global_
# `words_margin` for a few hundred words, such as digits, letters and commands. They differ in fine
# detail, which a smaller network at the full frame rate tells apart better.

defaults:
  - words_margin

model:
  encoder:  # the network
    channels: 160  # features in each layer
    dilations: [1, 1, 2, 3, 3, 3]  # for each layer, the step between the frames it looks at
    stride: 1  # a frame of scores for each frame of features
  states_per_label: 3  # HMM states for each phone
  context: triphone  # a phone's HMM depends on its neighbours within the word
  leaves: 300  # the most states that the triphones are tied into
frame_loss:
  epochs: 2  # the network first learns the label of each frame
augment:
  time_masks: 0.1  # the share of frames hidden, against overfitting
  feature_masks: 0.1  # the share of features hidden, against overfitting
trainer:
  max_epochs: 8  # passes over the corpus
