"""What a run adds to any public module: a recogniser, its seeds, and its error rates on dev."""

from types import SimpleNamespace
from typing import Any

import torch

from ssvm_torch import ranks
from ssvm_torch.lightning.evaluation import SAME_ON_EVERY_RANK, SpaceModule
from ssvm_torch.recognizer import Recognizer, Transcription
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.training.data.batches import Batch
from ssvm_torch.training.scoring import gathered


class RecognizerModule(SpaceModule):
    """It is mixed into a public module, whose further `options` it passes on.

    `selects` says whether a run should keep the epoch that is best on dev, or the last.
    """

    selects = True

    def __init__(self, model: Recognizer, seed: int, **options: Any) -> None:
        # The recogniser is the only child, since checkpoints name its weights `model.`.
        super().__init__(model.__call__, SimpleNamespace(space=model.space), **options)
        self.hparams.clear()
        self.model, self.seed, self.errors = model, seed, Errors(model)

    @property
    def frames_alone(self) -> bool:
        """Whether this epoch trains on the frame loss in place of the criterion."""
        return False

    @property
    def monitor(self) -> str:
        """The error by which epochs are compared.

        CTC is validated without its language model, and then has wrong words long after it has
        begun to learn.
        """
        return "dev/cer" if self.model.kind == "ctc" else f"dev/{self.model.metric}"

    def results(self) -> dict[str, float]:
        """What training adds to `metrics.json`."""
        return {}

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Each process has its own dropout and masks, and a resumed run has the same again.

        Lightning skips the hook for an epoch's start when it resumes.
        """
        if batch_idx == 0:
            torch.manual_seed(hash((self.seed, self.current_epoch, ranks.rank())))

    def on_validation_epoch_start(self) -> None:
        super().on_validation_epoch_start()
        loader: Any = self.trainer.val_dataloaders
        self.errors = Errors(self.model)
        # A network may be on a GPU, where no transform can be estimated. It does well without.
        is_unadapted = self.model.acoustic.adaptation is None
        self.conditions = {} if is_unadapted else loader.batches.conditions(self.model)

    def validation_step(
        self, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> dict[str, list[Transcription]]:
        results = batch.recognized(self.model, self.conditions)
        if batch.weight:
            for utterance, result in zip(batch.utterances, results, strict=True):
                self.errors.add(utterance, result)
        return {"results": results}

    def on_validation_epoch_end(self) -> None:
        self.errors = gathered(self.errors)
        rates = {f"dev/{name}": x for name, x in self.errors.rates().items()}
        self.log_dict(rates, prog_bar=True, **SAME_ON_EVERY_RANK)
