defaults:
  - softmax_margin

exclude_reference: true
