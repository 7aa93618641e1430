# The settings of `ssvm train`. Change any of them on the command line, as in seed=1.

defaults:  # one file from each folder beside this one; choose another as in model=tdnn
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

run_dir: runs/${now:%Y-%m-%d_%H-%M-%S}  # the folder for the model, checkpoints and metrics
seed: 0  # for the initial weights, the order of the batches, dropout and masks
resume: false  # true goes on with the unfinished run in run_dir
# english, hf:NAME on the Hugging Face hub, or a folder: a model to train further. It brings its own
# features and model settings, of which only those for decoding can change, such as model.beam.
init_from: null
trusted: false  # whether that model may import code from outside the package
freeze: []  # the parts not to train, such as [encoder, layer.transitions]
recipe: {}  # filled in by the run: the files chosen above, which init_from chooses again

initialize:  # what a new model takes from the training set before it is trained
  normalization: true  # each feature's mean and variance, to standardise it
  transitions: true  # start the transition and duration scores at their log frequencies

em:  # expectation-maximisation, which fits Gaussians by maximum likelihood before training
  iterations: 12  # passes over the corpus; a single Gaussian with one state needs only one
  flat_start_iterations: 24  # passes for the first model of a corpus that has no phone times
  components: 8  # Gaussians in each mixture that aligns such a corpus for another scorer
  smoothing: 10  # frames' worth of the global covariance that is mixed into each Gaussian's
  prior_frames: 20  # frames' worth of each old Gaussian that is kept when EM adapts init_from
  acoustic_scale: 0.2  # multiplies the Gaussians' log-likelihoods when margin training starts
  fixed_components: false  # whether each frame then keeps the mixture component that EM gave it
  adaptive_iterations: 0  # passes that fit the Gaussians through each recording's noise, by VTS

  # The rest is for word models.
  # the most minutes of speech for the flat start, which takes the shortest utterances; null is all
  flat_start_minutes: null
  beam: null  # the beam for aligning a transcript; null is ten times model.beam
  # Number of frames on either side that are joined to each frame, and then projected by LDA and a
  # semi-tied transform. 0 projects nothing.
  projection: 0
  speaker_adaptive: false  # whether adaptation=cmllr also transforms each training speaker
  from_english: false  # whether to adapt the English model, in place of a flat start
  # Number of speaker folds for a second pass. Each fold is decoded by Gaussians trained on the
  # others. 0 decodes all with the model's own.
  folds: 0
  # A network learns from alignments made by Gaussians, which have the model's context,
  # states_per_label, learn_transitions and beam. This gives them others, as in {beam: 11}.
  aligner: {}

finetune:  # how much of a CTC model's pretrained encoder is trained; the rest runs once, into a cache
  # the number of its top layers, or all; auto is a third under a linear head, and none under any other
  layers: auto
  gradient_checkpointing: false  # true saves memory, by running those layers twice in each step

frame_loss:  # cross-entropy against the given or estimated label of each frame
  epochs: 0  # the number of first epochs in which it replaces the criterion
  weight: 0  # its weight when it is added to the criterion after those epochs

rivals:  # the paths that the criterion sets against the reference
  # For a word model: words (any sequence of the training words), phones (a phone n-gram, on chunks
  # of utterances), or auto, which is words for a training vocabulary of at most 300 words and phones
  # for a larger one. For a CTC model: tokens (an n-gram of them), or auto, which is plain CTC.
  graph: auto
  order: 4  # the order of the n-gram
  # the most histories of over two phones or one token that it keeps, which bounds its size; null
  # keeps all those of phones, and of tokens 100,000 divided by the number of tokens
  histories: 2000
  weight: 1  # for tokens: multiplies the n-gram's log probabilities
  ctc_weight: 0.1  # for tokens: the weight of the plain CTC loss, which is added to the criterion
  # for tokens: a criterion with a cost counts the word errors of so many best sequences, and is
  # added to CML; 0 counts the wrong frames of all paths instead
  nbest: 4
  # the rest is for phones
  sharpness: 1  # multiplies its paths' scores; the larger, the more the best paths dominate a sum
  tolerance: 0.05  # seconds by which a phone of the reference may leave its aligned times
  chunk: 3.0  # seconds of speech in a chunk
  batch_size: 16  # chunks in a step, in place of data.batch_size

baum_welch:  # extended Baum-Welch in place of the solver, with one iteration in each epoch
  use: false  # true, false, or auto for diagonal Gaussians whose rivals are phones
  smoothing: 50  # I-smoothing: each Gaussian is held in place as if by this many frames
  damping: 2  # and by this many more for each frame that it has in the rivals

ctc_start:  # plain CTC that a CTC run without init_from begins with, in the folder run_dir/ctc_start
  epochs: 0  # its passes over the corpus; 0 leaves it out
  lr: 0.002  # its solver.lr

aligning_network:  # a network that a word model aligns with, trained last, on the model's alignments
  epochs: 0  # its passes over the corpus, with other noise and rooms each time; 0 trains none
  least_steps: 400  # if a phone is like none that the network knows, it takes at least so many
  most_minutes: 300  # it learns from an even sample of at most so much audio, which is held in memory
  batch_size: 12  # pieces of 4 s in a step
  lr: 0.001  # the learning rate

alternation:  # trains the weights of second_pass=lattices and the first pass's Gaussians in turn
  rounds: 0  # each solves for the weights, trains the Gaussians for an epoch, and decodes again
  weights: true  # false trains the Gaussians alone in these rounds; with criterion=mbr, that is MPE
  lr: 0.0003  # the Gaussians' learning rate

augment:  # variations of the training set, against overfitting
  speeds: []  # copies played at these speeds, such as [0.9, 1.1]
  time_masks: 0  # the share of frames hidden, 6 at a time
  feature_masks: 0  # the share of features hidden for a whole utterance
  offset: 0  # the size of a random offset for each utterance, in standard deviations

tuning:  # decoding settings to try on dev, for the baseline and the trained model; [] tries none
  # factors on the acoustic scale, which weighs the scorer against the transitions
  scales: [0.35, 0.5, 0.7, 1, 1.4, 2, 2.8]
  # insertion penalties, taken from the score for each phone or word
  penalties: [-2, -1, 0, 1, 2, 3, 4, 6]
  # in place of those two, a CTC model has the weights of its language model
  lm_weights: [0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1, 1.2, 1.5]
  word_bonuses: [-3, -2, -1, 0, 1, 2, 3, 4, 5]  # the bonuses for each word
  spelling_penalties: [0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 3]  # and the penalties on unknown words
  # whether a second pass, or the training of a CTC model against rivals, is left out if it does not
  # help on dev
  fall_back: true

hydra:  # how Hydra itself behaves; a run needs no change here
  run:  # for a single run
    dir: .  # Hydra makes no folder, since the run makes run_dir
  sweep:  # for --multirun
    dir: ${run_dir}  # the folder of the whole sweep
    subdir: ${hydra.job.num}  # each run's folder within it: 0, 1 and so on
  output_subdir: null  # no .hydra folder, since the run writes config.yaml
  job:  # for each run
    chdir: false  # relative paths stay relative to where the command was given
  callbacks:  # code that Hydra calls around a run
    keep_earlier_sweep:  # refuses a folder that holds an earlier sweep
      _target_: ssvm_torch.cli.train.KeepEarlierSweep  # the class that does so
  help:  # what --help prints
    app_name: ssvm train  # the command's name
    # the text, in which Hydra fills in the names that begin with $
    template: |
      usage: ssvm train [experiment=NAME] [data.root=DIR] [run_dir=OUT] [GROUP=CHOICE] [KEY=VALUE]

      With no data.root, trains on the built-in corpus. --multirun sweeps over values with commas,
      --cfg job prints the settings, --config-dir adds your own configs, --hydra-help tells more.

      Groups and their choices:

      $APP_CONFIG_GROUPS
      Settings:

      $CONFIG
