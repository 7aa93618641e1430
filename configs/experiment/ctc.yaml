# @package _global_
# A new CTC head on a frozen pretrained encoder, from recordings and their text alone. With
# init_from, it tunes a CTC model further. It needs the extra `pretrained`.

defaults:
  - override /features: hub
  - override /model: ctc_mix
  - override /criterion: cml
  - override /solver: adamw

data:
  batch_seconds: 25  # of speech in a batch
  ngram_order: 3  # of the language model that is estimated from the transcripts
initialize:
  normalization: false  # the encoder takes its input as it is
augment:
  time_masks: 0.05  # the share of frames hidden
  feature_masks: 0.1  # the share of features hidden
solver:
  lr: 0.002  # the head's learning rate
  encoder_lr: 1e-4  # that of any tuned layers, small so as to keep what pretraining has learnt
  warmup: 0.1  # the share of all steps over which the learning rates rise
trainer:
  max_epochs: 8  # passes over the corpus
  precision: auto  # bfloat16 where the hardware has it
  gradient_clip_val: 400  # the largest norm of a batch's gradient
