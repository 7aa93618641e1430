_target_: ssvm_torch.softmax_margin_loss
margin: 1.0
exclude_reference: false
cost: null
