"""What a finished run gives its caller."""

from dataclasses import dataclass
from pathlib import Path

from ssvm_torch import forking
from ssvm_torch.recognizer import Recognizer, load


@dataclass(frozen=True)
class Run:
    """A finished run, as `train` returns it. It can be given wherever its folder can.

    Attributes:
        folder: The absolute path of its `run_dir`.
        metrics: What metrics.json holds: error rates in percent, such as "test/per".

    Example:
        >>> import ssvm_torch as ssvm
        >>> run = ssvm.train("run_dir=runs/phones", "resume=true")
        >>> run.folder.name, run.model.metric, "test/per" in run.metrics
        ('phones', 'per', True)
    """

    folder: Path
    metrics: dict[str, float]

    @property
    def model(self) -> Recognizer:
        """The trained model, on the CPU. It may have parts of your own, as the run had."""
        return self._model

    @forking.cached_property
    def _model(self) -> Recognizer:
        return load(self.folder, trusted=True)

    def __fspath__(self) -> str:
        return str(self.folder)
