run_dir: unfinished/phones_one_slack
seed: 0
resume: false
init_from: null
trusted: false
freeze: []
recipe:
  experiment: gaussian_hmm
  adaptation: none
  second_pass: none
  criterion: hinge
  solver: one_slack
initialize:
  normalization: true
  transitions: true
em:
  iterations: 12
  flat_start_iterations: 24
  components: 8
  smoothing: 10
  prior_frames: 20
  acoustic_scale: 0.2
  fixed_components: false
  adaptive_iterations: 0
  flat_start_minutes: null
  beam: null
  projection: 0
  speaker_adaptive: false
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
  lexicon: null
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
  kind: phones
  encoder: null
  scorer:
    _target_: ssvm_torch.scorers.Linear
    bias: false
  states_per_label: 1
  max_duration: null
  durations: null
adaptation:
  _target_: null
second_pass:
  _target_: null
criterion:
  _target_: ssvm_torch.hinge_loss
  margin: 1.0
  cost: null
trainer:
  max_epochs: 100
  accelerator: auto
  devices: 1
  precision: 32-true
  gradient_clip_val: null
  log_every_n_steps: 10
  enable_progress_bar: null
solver:
  _target_: ssvm_torch.solvers.OneSlack
  C: 0.01
  prior: zero
  tolerance: 0.01
  max_rounds: 10
  cache_size: 0
  patience: 50
  steps_per_epoch: 5
