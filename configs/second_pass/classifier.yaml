# Relabels each word of the first pass's best path, with an SVM over its log-likelihoods.

_target_: ssvm_torch.passes.SegmentClassifier  # the second pass's class
scheme: multiclass  # multiclass is one SVM; voting has one for each pair of words
alignments: forward  # how an HMM scores a segment: forward sums its paths, viterbi takes the best
lattice_beam: 12  # the first pass's lattice keeps the paths that score within this of the best
floor: 20  # no rival's log-likelihood counts as further below the best than this; null for no limit
# best_path relabels its words; confusions decides between two in each slot of a confusion network
segments: best_path
