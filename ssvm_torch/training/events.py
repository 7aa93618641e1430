"""TensorBoard's event files, written by the caller's own thread.

TensorBoard's writer works in the background, where a full disk is a traceback that names no file.
Here events wait in memory, and `flush` raises an `OSError` like any other write.
"""

import io
import os
import socket
import time
import uuid
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.loggers.logger import rank_zero_experiment
from pytorch_lightning.utilities import rank_zero_only
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import FileWriter, SummaryWriter

from ssvm_torch.files import naming_errors


class EventFile(FileWriter):
    """Takes summaries as torch's class does. The file is made at the first `flush`."""

    def __init__(self, path: Path) -> None:
        self.path, self.waiting = path, io.BytesIO()
        self.event_writer: Any = _Records(RecordWriter(self.waiting))
        self.add_event(Event(file_version="brain.Event:2"))

    def get_logdir(self) -> str:
        return str(self.path.parent)

    def flush(self) -> None:
        records = self.waiting.getvalue()
        self.waiting.seek(0)
        self.waiting.truncate()  # so that a failed write is not tried again during the cleanup
        if records:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with naming_errors(self.path), self.path.open("ab") as file:
                file.write(records)

    def close(self) -> None:
        self.flush()


class _Records:
    def __init__(self, writer: RecordWriter) -> None:
        self.writer = writer

    def add_event(self, event: Event) -> None:
        self.writer.write(event.SerializeToString())


class Writer(SummaryWriter):
    """A `SummaryWriter` on a new `EventFile` in `folder`."""

    def __init__(self, folder: Path) -> None:
        process = f"{socket.gethostname()}.{os.getpid()}.{uuid.uuid4().hex[:6]}"
        self.events = EventFile(folder / f"events.out.tfevents.{int(time.time())}.{process}")
        super().__init__(str(folder))

    def __setattr__(self, name: str, value: Any) -> None:
        """The base class clears these two to have a file of its own kind opened."""
        if value is None and name == "file_writer":
            value = self.events
        if value is None and name == "all_writers":
            value = {self.events.get_logdir(): self.events}
        super().__setattr__(name, value)


class CurvesLogger(TensorBoardLogger):
    """Lightning's logger, through a `Writer`, straight into `folder`."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder.parent, folder.name, "", default_hp_metric=False)
        self.writer = Writer(folder)

    @property
    @rank_zero_experiment
    def experiment(self) -> Writer:
        return self.writer

    @rank_zero_only
    def save(self) -> None:
        self.writer.flush()

    @rank_zero_only
    def finalize(self, status: str) -> None:
        self.writer.close()
