# Searches again by boundaries, durations, speaking rate and n-grams. It needs an online solver.
_target_: ssvm_torch.passes.SecondOrderModel
task: recognize   # or align, for a phone model
max_duration: 40  # frames
ngram_order: 2
tolerance: 1      # frames by which an aligned boundary may be off at no cost
kernel: null      # or a KernelExpansion's arguments, such as {kernel: rbf}
beam: 10
max_active: 150
