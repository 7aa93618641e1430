# Features from the corpus's own files, which also give their size and frame shift.

_target_: ssvm_torch.features.StoredFeatures  # the front end's class
deltas: 0  # time derivatives to append: 0 for none, 1 for deltas, 2 for delta-deltas too
subtract_mean: false  # whether to subtract each utterance's mean from its features
