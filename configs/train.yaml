defaults:
  - _self_
  - data: default
  - features: mfcc
  - model: gaussian
  - adaptation: none
  - second_pass: none
  - criterion: softmax_margin
  - trainer: default
  - solver: adam
  - experiment: gaussian_hmm
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run_dir: runs/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
resume: false    # go on with the unfinished run in run_dir
init_from: null  # a model to train further; its features and model settings replace those here
trusted: false   # whether that model may import code from outside the package
freeze: []       # the parts not to train, such as [encoder, layer.transitions]
recipe: {}       # filled in: the choices from the groups, which init_from makes again

initialize:  # what a new model takes from the training set before it is trained
  normalization: true  # each feature's mean and variance
  transitions: true    # log frequencies, of durations too

em:
  iterations: 12             # for mixtures or several states; a single Gaussian needs one
  flat_start_iterations: 24  # for the first model of a corpus without times
  components: 8              # of the Gaussians that align such a corpus for another scorer
  smoothing: 10              # frames' worth of the global covariance in each Gaussian
  prior_frames: 20           # frames' worth of each old Gaussian, where EM adapts init_from
  acoustic_scale: 0.2        # of the Gaussian scores when margin training starts
  fixed_components: false    # whether each frame then keeps the component that EM gives it
  adaptive_iterations: 0     # of VTS adaptive training, on all training utterances

frame_loss:   # cross-entropy against the given or estimated label of each frame
  epochs: 0   # first epochs in which it replaces the criterion
  weight: 0   # with which it is added after them

augment:            # of the training set
  speeds: []        # copies played at these speeds, such as [0.9, 1.1]
  time_masks: 0     # the share of frames hidden, 6 at a time
  feature_masks: 0  # the share of features hidden for a whole utterance
  offset: 0         # the size of a random offset for each utterance, in standard deviations

tuning:  # tried on dev, for the baseline and for the trained model
  scales: [0.35, 0.5, 0.7, 1, 1.4, 2, 2.8]  # times the acoustic scale
  penalties: [-2, -1, 0, 1, 2, 3, 4, 6]     # for each phone or word

hydra:
  run:
    dir: .
  sweep:
    dir: ${run_dir}
    subdir: ${hydra.job.num}
  output_subdir: null
  job:
    chdir: false
  callbacks:
    keep_earlier_sweep:
      _target_: ssvm_torch.cli.train.KeepEarlierSweep
  help:
    app_name: ssvm train
    template: |
      usage: ssvm train [experiment=NAME] [data.root=DIR] [run_dir=OUT] [GROUP=CHOICE] [KEY=VALUE]

      With no data.root, trains on the built-in corpus. --multirun sweeps over values with commas,
      --cfg job prints the settings, --config-dir adds your own configs, --hydra-help tells more.

      Groups and their choices:

      $APP_CONFIG_GROUPS
      Settings:

      $CONFIG
