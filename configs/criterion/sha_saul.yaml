# Sha and Saul's (2007) loss: softmax-margin over the wrong paths alone.

defaults:  # the files that this one builds on
  - softmax_margin

exclude_reference: true  # true leaves the reference out of the sum over rival paths
