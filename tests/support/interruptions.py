"""A callback that holds a run in another process still, until a test sends it a signal."""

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
