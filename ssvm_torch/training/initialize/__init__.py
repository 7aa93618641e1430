"""Where training starts from: a flat start, EM, an earlier model, a first pass."""
