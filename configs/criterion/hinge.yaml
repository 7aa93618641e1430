_target_: ssvm_torch.hinge_loss
margin: 1.0
cost: null
