_target_: ssvm_torch.mbr_loss
cost: null
