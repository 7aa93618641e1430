# Uses input_mllr where it can help, and otherwise no adaptation. It helps a network on a corpus of
# 20 minutes or more that names its speakers, and a model of init_from that had it.

defaults:  # the files that this one builds on
  - input_mllr

optional: true  # true leaves the adaptation out where it cannot help
