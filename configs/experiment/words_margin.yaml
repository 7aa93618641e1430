# @package _global_
# A network trained by a margin. `ssvm train` makes this `words_margin_small` where the training set
# has at most 300 different words.

defaults:
  - words_margin_large
