# The model is not adapted to speakers or noise.

_target_: null  # no class
