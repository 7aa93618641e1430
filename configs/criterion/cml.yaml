# Conditional maximum likelihood, the loss of a CRF: minus the log probability of the reference.

_target_: ssvm_torch.cml_loss  # the loss function
