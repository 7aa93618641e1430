run_dir: unfinished/words_in_em
seed: 0
resume: false
init_from: null
trusted: false
freeze: []
recipe:
  experiment: words_gmm
  adaptation: auto
  second_pass: none
  criterion: softmax_margin
  solver: adam
initialize:
  normalization: true
  transitions: true
em:
  iterations: 3
  flat_start_iterations: 9
  components: 8
  smoothing: 10
  prior_frames: 20
  acoustic_scale: 0.08
  fixed_components: false
  adaptive_iterations: 0
  flat_start_minutes: 60
  beam: 10
  projection: 3
  speaker_adaptive: true
  from_english: false
  folds: 0
  aligner: {}
frame_loss:
  epochs: 0
  weight: 0
rivals:
  graph: auto
  order: 4
  histories: 2000
  sharpness: 1
  tolerance: 0.05
  chunk: 3.0
  batch_size: 16
alternation:
  rounds: 0
  weights: true
  lr: 0.0003
augment:
  speeds: []
  time_masks: 0
  feature_masks: 0
  offset: 0
tuning:
  scales: []
  penalties: []
  fall_back: true
data:
  root: corpus
  batch_size: 8
  times: true
  reference: frames
  hold_out: true
  dev_share: 0.1
  test_share: 0.1
  dev_speakers: []
  test_speakers: []
  rename: null
  fold: null
  train_folded: false
  trim: []
  allow_pipes: false
  lexicon: lexicon
  guess_pronunciations: false
  language_model: null
  ngram_order: 2
  word_units: null
  strings: 0
  noise: null
  snrs:
  - 20
  - 15
  - 10
  - 5
  - 0
  noisy_copies: 1
  mixing_seed: 0
  first_pass_utterances: []
  second_pass_utterances: []
  cache_dir: null
features:
  _target_: ssvm_torch.features.Mfcc
  num_coefficients: 6
  num_bins: 23
  deltas: 1
  subtract_mean: true
  sample_rate: 16000
  frame_shift: 0.01
  frame_length: 0.025
model:
  kind: words
  encoder: null
  scorer:
    _target_: ssvm_torch.scorers.GaussianMixture
    components: 1
    covariance: diagonal
  states_per_label: 3
  context: cross_word
  leaves: 18
  learn_transitions: true
  silence_probability: 0.5
  beam: 16
  max_active: 5000
  lattice_beam: 8
  guess_pronunciations: true
  refine_boundaries: true
adaptation:
  _target_: ssvm_torch.adaptation.ConstrainedMllr
  rounds: 2
  prior_frames: 200
  beam: 11
  max_frames: 24000
  first_frames: 3000
  steps: 2
  optional: true
second_pass:
  _target_: null
criterion:
  _target_: ssvm_torch.softmax_margin_loss
  margin: 1.0
  exclude_reference: false
  cost: null
trainer:
  max_epochs: 0
  accelerator: auto
  devices: 1
  precision: 32-true
  gradient_clip_val: null
  log_every_n_steps: 10
  enable_progress_bar: null
solver:
  optimizer:
    _target_: torch.optim.Adam
  lr: 0.003
  transition_lr: 0.01
  encoder_lr: null
  weight_decay: 0
  C: null
  prior: zero
  schedule: linear
  warmup: 0
  average_from: null
  scheduler: null
  scheduler_interval: epoch
