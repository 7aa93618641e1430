# Minimum classification error: a sigmoid of how far the rivals outscore the reference.

_target_: ssvm_torch.mce_loss  # the loss function
slope: 0.05  # the sigmoid's slope; the scores of a whole utterance would saturate a steep one
