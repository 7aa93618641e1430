# Minimum Bayes risk: the expected cost of a path under the model.

_target_: ssvm_torch.mbr_loss  # the loss function
# how wrong a path is; null counts wrong frames, or try {_target_: ssvm_torch.OverlapCost}
cost: null
