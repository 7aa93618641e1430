_target_: ssvm_torch.mce_loss
slope: 0.05  # a whole utterance saturates a steeper sigmoid
