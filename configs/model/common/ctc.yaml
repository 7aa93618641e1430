# What every CTC model has besides its scorer, unless its own file says otherwise.

kind: ctc  # ctc spells words in characters or subwords; the other kinds are phones and words
encoder: null  # what maps the features before the scorer: a module, a list of them, or null
beam: 100  # the most prefixes that the search keeps at a frame; 1 takes each frame's best token
lm_weight: 0.5  # multiplies the language model's log probability, until it is tuned on dev
word_bonus: 1.0  # is added for each word, until it is tuned on dev
spelling_penalty: 0.5  # an unknown word loses this for each character, until it is tuned on dev
strict_alignment: false  # whether aligning makes every word and all speech match
