# The structured SVM's loss: by how much the worst rival path violates the margin.

_target_: ssvm_torch.hinge_loss  # the loss function
margin: 1.0  # how far the reference must outscore a rival path, for each unit of that path's cost
# how wrong a path is; null counts wrong frames, or try {_target_: ssvm_torch.OverlapCost}
cost: null
