# A margin for each frame on its own, as a classifier has, instead of one for whole paths.

_target_: ssvm_torch.frame_margin_loss  # the loss function
margin: 1.0  # how far a frame's own label must outscore the others
