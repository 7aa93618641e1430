# A smooth hinge loss, with a log-sum-exp over all paths in place of the maximum.

_target_: ssvm_torch.softmax_margin_loss  # the loss function
margin: 1.0  # how far the reference must outscore a rival path, for each unit of that path's cost
exclude_reference: false  # true leaves the reference out of the sum over rival paths
# how wrong a path is; null counts wrong frames, or try {_target_: ssvm_torch.OverlapCost}
cost: null
