# The first pass's result is final.

_target_: null  # no class
