# @package _global_
# Gaussians by EM, then by a margin (Sha and Saul 2007).

defaults:
  - override /model: gaussian
