_target_: ssvm_torch.frame_margin_loss
margin: 1.0
