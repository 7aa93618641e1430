# Names each word that the first pass has cut out again, by an SVM over its log-likelihoods.
_target_: ssvm_torch.passes.SegmentClassifier
scheme: multiclass   # or voting, among an SVM for each pair of words
alignments: forward  # within a segment; or viterbi
lattice_beam: 12
