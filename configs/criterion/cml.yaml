_target_: ssvm_torch.cml_loss
