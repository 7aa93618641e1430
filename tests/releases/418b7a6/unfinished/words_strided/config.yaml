run_dir: unfinished/words_strided
seed: 0
resume: false
init_from: null
trusted: false
freeze: []
recipe:
  experiment: words_margin
  adaptation: none
  second_pass: none
  criterion: softmax_margin
  solver: adamw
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
  speaker_adaptive: false
  from_english: false
  folds: 0
  aligner:
    context: cross_word
    states_per_label: 3
    learn_transitions: true
    beam: 11
frame_loss:
  epochs: 1
  weight: 0.2
rivals:
  graph: phones
  order: 4
  histories: 2000
  sharpness: 1
  tolerance: 0.05
  chunk: 0.5
  batch_size: 8
alternation:
  rounds: 0
  weights: true
  lr: 0.0003
augment:
  speeds: []
  time_masks: 0.05
  feature_masks: 0.05
  offset: 0.3
tuning:
  scales: []
  penalties: []
  fall_back: true
data:
  root: corpus
  batch_size: 4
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
  num_bins: 40
  deltas: 1
  subtract_mean: true
  sample_rate: 16000
  frame_shift: 0.01
  frame_length: 0.025
model:
  kind: words
  encoder:
    _target_: ssvm_torch.scorers.Tdnn
    channels: 12
    dilations:
    - 1
    - 1
    width: 3
    dropout: 0.1
    stride: 3
  scorer:
    _target_: ssvm_torch.scorers.Linear
  states_per_label: 1
  context: biphone
  leaves: null
  learn_transitions: false
  silence_probability: 0.5
  beam: 15
  max_active: 7000
  lattice_beam: 8
  guess_pronunciations: true
  refine_boundaries: true
adaptation:
  _target_: null
second_pass:
  _target_: null
criterion:
  _target_: ssvm_torch.softmax_margin_loss
  margin: 1.0
  exclude_reference: false
  cost: null
trainer:
  max_epochs: 4
  accelerator: auto
  devices: 1
  precision: 32-true
  gradient_clip_val: null
  log_every_n_steps: 10
  enable_progress_bar: null
solver:
  optimizer:
    _target_: torch.optim.AdamW
  lr: 0.02
  transition_lr: 0.01
  encoder_lr: null
  weight_decay: 0.05
  C: null
  prior: zero
  schedule: linear
  warmup: 0.05
  average_from: null
  scheduler: null
  scheduler_interval: epoch
