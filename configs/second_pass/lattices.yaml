# Rescores lattices by the log-likelihoods of each segment under all HMMs.

_target_: ssvm_torch.passes.LatticeRescorer  # the second pass's class
unit: word  # what a segment is: word, or phone, scored by the HMMs of all phones in its context
alignments: forward  # how an HMM scores a segment: forward sums its paths, viterbi takes the best
lattice_beam: 12  # the first pass's lattice keeps the paths that score within this of the best
floor: 20  # no rival's log-likelihood counts as further below the best than this; null for no limit
# The paths that count as wrong in training. other_words are those with other words than the
# transcript's. all adds those with the same words at other times.
rivals: other_words
# Number of rows of weights, which a tree shares among phones in context. null gives each phone one.
leaves: null
# the reference's boundaries: optimised in training, or fixed by the first pass
segmentation: optimised
bias: false  # whether each word or phone has a constant term
kernel: null  # null is linear; or a KernelExpansion's arguments: {kernel: polynomial, budget: 100}
# true adds the derivatives of a segment's own log-likelihood in the means; all adds its rivals' too
derivatives: false
network: null  # a Tdnn's arguments, to add its posteriors as features; null adds none
joint: false  # whether a copy of the Gaussians is trained too
