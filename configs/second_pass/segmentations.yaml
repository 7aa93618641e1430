# The model of lattices.yaml, searched over all words and boundaries. It is for small vocabularies.

_target_: ssvm_torch.passes.SegmentationSearch  # the second pass's class
max_duration: 120  # the longest word, in frames
alignments: viterbi  # how an HMM scores a segment: forward sums its paths, viterbi takes the best
floor: 20  # no rival's log-likelihood counts as further below the best than this; null for no limit
