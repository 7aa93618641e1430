# @package _global_
# Sha and Saul (2007, 3.3): one state a phone, full covariances, and a margin over utterances.
# Their other systems are criterion=frame_margin and trainer.max_epochs=0, each with
# model.scorer.components=1, 2, 4 or 8. Their own optimiser is solver=semidefinite.

defaults:
  - override /model: gaussian
  - override /criterion: sha_saul

em:
  fixed_components: true  # each frame keeps the mixture component that EM gave it, as in the paper
