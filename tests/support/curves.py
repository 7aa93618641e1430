"""What a run's curves say about its learning."""

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

EVERY_STEP = "trainer.log_every_n_steps=1"


def loss_left(run):
    """The last epoch's mean training loss, as a share of the first epoch's. It needs EVERY_STEP.

    An error rate cannot show this, since EM alone gets the synthetic corpus right.
    """
    losses = EventAccumulator(str(run / "tensorboard")).Reload().Scalars("train/loss")
    epochs = torch.load(run / "checkpoints/last.ckpt", weights_only=True)["epoch"] + 1
    means = torch.tensor([x.value for x in losses]).view(epochs, -1).mean(1)
    return float(means[-1] / means[0])
