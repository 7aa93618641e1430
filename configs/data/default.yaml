root: null         # the corpus folder; null is the built-in corpus
batch_size: 8      # utterances
times: true        # false trains from the order of the labels alone
reference: frames  # or transcript: the criterion then chooses the boundaries, as it must without times
dev_share: 0.1     # cut from train if the corpus has no dev set; 0 does without
test_share: 0.1    # likewise, but above 0
dev_speakers: []   # or name the speakers to move there, with * and ? as wildcards
test_speakers: []
rename: null       # {label: the label to train it as}; null is the corpus's own, as TIMIT has
fold: null         # {label: the class to score it in, or null to leave it out}; likewise
train_folded: false  # whether to train on those classes
allow_pipes: false  # whether the shell commands in a Kaldi wav.scp may run
lexicon: null         # for words; null is the corpus's own, and if it has none, letters
language_model: null  # an ARPA file; null is the corpus's own, or else one from the transcripts
ngram_order: 2        # of that estimate; 0 is a loop of equally likely words
word_units: null      # a number gives each word so many units of its own, for whole-word models
strings: 0       # how often each recording of a single word is used, in strings of one to seven
noise: null      # a folder of recorded noises to mix in, as AURORA 2 does
snrs: [20, 15, 10, 5, 0]  # in dB
noisy_copies: 1  # of each utterance, in each noisy set
mixing_seed: 0   # of the strings and the noise
first_pass_utterances: []   # patterns for the names of those to train on; with no match, all
second_pass_utterances: []  # likewise
cache_dir: null    # for features; null is $XDG_CACHE_HOME/ssvm-torch or ~/.cache/ssvm-torch
