"""Losses, and the layers that put them on a network."""
