# Features from the corpus's own files, which also give their size and frame shift.
_target_: ssvm_torch.features.StoredFeatures
deltas: 0
subtract_mean: false
