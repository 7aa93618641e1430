"""Callbacks that hold a run in another process still, or stop it."""

import signal
import time
from pathlib import Path

import pytorch_lightning as pl


class Stall(pl.Callback):
    """The first process waits in the middle of the second epoch, and the others wait for it."""

    def __init__(self, mark):
        self.mark = Path(mark)

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.is_global_zero and (trainer.current_epoch, index) == (1, 1):
            self.mark.touch()
            time.sleep(300)


class StopAtStep(pl.Callback):
    """Each process gets SIGTERM, as from a job scheduler."""

    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step == self.step:
            trainer.strategy.barrier()
            signal.raise_signal(signal.SIGTERM)
