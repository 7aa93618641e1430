# @package _global_
# Zhang (2014, 8.2) at real size: a structured SVM over the phone-marked lattices of words_gmm.
# Give a trained words_gmm as init_from, or the run trains one first.

defaults:
  - words_gmm
  - override /second_pass: lattices
  - override /solver: n_slack

data:
  batch_size: 32  # utterances in a batch
em:
  folds: 14  # the SVM learns from lattices as wrong as those of new speakers
second_pass:
  unit: phone  # the segments are phones
  lattice_beam: 8  # the lattices keep the paths that score within this of the best
  floor: 10  # no rival's log-likelihood counts as further below the best than this
criterion:
  margin: 1.3  # for each phone error
freeze: [second_pass.language_weight]  # the language model may have seen the training transcripts
solver:
  C: 0.0005  # the weight of the summed losses against the regulariser
  prior: start  # the weights are pulled towards those that the run starts from
trainer:
  max_epochs: 100  # the most epochs; it stops sooner when it is done
