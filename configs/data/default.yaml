# The corpus, its splits and its labels. docs/corpora.md describes the layouts.

root: null  # the corpus folder; null is the built-in corpus
batch_size: 8  # utterances in a batch, over all processes together
batch_seconds: null  # seconds of speech in a batch, in place of batch_size; null counts utterances
times: true  # whether to use the phone times of the corpus; false uses only the order of the labels
# what training counts as correct: frames is the label of each frame; transcript is any path with
# the right labels in order, as it must be without times
reference: frames
hold_out: true  # false trains on the dev and test sets too, and sets no share aside
dev_share: 0.1  # the share of train to set aside if the corpus has no dev set; 0 does without one
test_share: 0.1  # the share of train to set aside if the corpus has no test set; above 0
dev_speakers: []  # speakers to move to dev instead of a share, with * and ? as wildcards
test_speakers: []  # speakers to move to test instead of a share
rename: null  # {label: the label to train it as}; null is the corpus's own table, as TIMIT has
fold: null  # {label: the class to score it in, or null to leave it out}; null is the corpus's own
train_folded: false  # whether to train on the classes of fold, instead of only scoring in them
trim: []  # labels, such as [sil], whose audio is cut from both ends of each utterance with times
allow_pipes: false  # whether the shell commands in a Kaldi wav.scp may run
# a file of pronunciations; null is the corpus's own, or else words are spelt in letters. For a
# CTC model, a file of the only words that it may recognise; null allows any.
lexicon: null
guess_pronunciations: false  # whether training guesses the words that the lexicon lacks
rank_homophones: false  # whether words that tie exactly, as O and OH can, go to the commoner in training
language_model: null  # an ARPA file; null is the corpus's own, or else one from the transcripts
ngram_order: 2  # the order of a language model from the transcripts; 0 makes all words as likely
subwords: null  # the number of subword tokens that a new CTC model spells in; null is characters
word_units: null  # the number of units of its own that each word gets, for whole-word models
# Joins recordings of single words into strings. This is how often each is used; 0 joins none.
strings: 0
noise: null  # a folder of recorded noises to mix in, as AURORA 2 does
snrs: [20, 15, 10, 5, 0]  # the signal-to-noise ratios at which to mix them in, in dB
noisy_copies: 1  # how many copies of each utterance each noisy set gets
mixing_seed: 0  # the seed for the random choices of strings and noise
# patterns for the names of the utterances to train on; if none matches, all are taken
first_pass_utterances: []
second_pass_utterances: []  # the same for a second pass
cache_dir: null  # where features are kept; null is $XDG_CACHE_HOME/ssvm-torch or ~/.cache/ssvm-torch
cache: true  # whether features are kept; false computes them anew for each batch
workers: 0  # processes that prepare the batches of each training process; with 0 it does so itself
