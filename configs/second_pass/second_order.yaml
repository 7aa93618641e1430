# Searches again by boundaries, durations, speaking rate and n-grams. It needs an online solver.

_target_: ssvm_torch.passes.SecondOrderModel  # the second pass's class
task: recognize  # recognize; or align, with which a phone model learns to place given phones
# ordered scores a phone by the best path through its HMM; pooled adds up its states at each frame
states: ordered
max_duration: 40  # in frames; a longer phone has the duration score of this length
ngram_order: 2  # each n-gram of this order in the training transcripts gets a weight; 0 for none
tolerance: 1  # frames by which an aligned boundary may be off at no cost
kernel: null  # null is linear; or a KernelExpansion's arguments, such as {kernel: rbf}
beam: 10  # the search drops paths that score this far below the best
max_active: 150  # the most hypotheses that the search keeps at a frame
