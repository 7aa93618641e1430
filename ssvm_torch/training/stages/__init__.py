"""The steps of which recipes are made: alignment, EM, tying, adaptation and the like."""
