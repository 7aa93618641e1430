# Rescores lattices by the log-likelihoods of each segment under all HMMs.
_target_: ssvm_torch.passes.LatticeRescorer
unit: word               # or phone, with the HMMs of all phones in its context
alignments: forward      # within a segment; or viterbi
lattice_beam: 12
segmentation: optimised  # of the reference; or fixed, as the first pass has it
bias: false
kernel: null             # or a KernelExpansion's arguments, such as {kernel: polynomial, budget: 100}
derivatives: false       # in the Gaussians' means, as further features
network: null            # or a Tdnn's arguments, for its posteriors as further features
joint: false             # whether a copy of the Gaussians is trained too
