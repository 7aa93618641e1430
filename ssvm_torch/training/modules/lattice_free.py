"""The Lightning module for a criterion against a phone n-gram, on chunks of utterances."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.errors import InputError
from ssvm_torch.language.lattice_free import PhoneNgramSpace, TimedStates
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.scorers.moments import native_mixtures
from ssvm_torch.training.data.chunks import Chunks
from ssvm_torch.training.modules.gradient import StructuredModule
from ssvm_torch.training.settings import Settings

log = logging.getLogger(__name__)

_NEGLIGIBLE = 1e-5  # about the posterior below which a Gaussian gets no gradient from a frame


class LatticeFreeModule(StructuredModule):
    """Trains on the batches of `chunks`. One whose reference has no path has only a frame loss."""

    model: WordRecognizer

    def __init__(
        self,
        model: WordRecognizer,
        criterion: Callable[..., Tensor],
        settings: Settings,
        chunks: Chunks,
    ) -> None:
        super().__init__(model, criterion, settings, len(chunks))
        self.chunks, self.seen = chunks, 0
        self.unfit: list[str] = []
        self._sharpness = settings.rivals.sharpness
        self._scale = model.acoustic_scale.item()  # reading it at each step would make a GPU wait
        self._may_fuse = True

    def score(self, batch: Any) -> Tensor:
        """Unscaled frame scores [B, T, C], with a further column if any rival is garbage."""
        scores = self._label_scores(batch)
        if not self.chunks.has_garbage:
            return scores
        # Where the word is unknown there is no right label, so no label may be pushed down.
        scores = scores.masked_fill(batch.labels[..., None] < 0, 0)
        # Garbage would widen a Gaussian that no rival holds, until it outscored all the rest.
        return torch.cat([scores, self.model.searcher.garbage(scores.detach())], 2)

    def _label_scores(self, batch: Any) -> Tensor:
        model, encoded = self.model, self._encoded(batch)
        if model.adaptation is not None and not model.adaptation.by_speaker:
            return model.acoustic.scores(encoded, self._lengths(batch))[0]
        if encoded.requires_grad or (mixtures := native_mixtures(model.scorer)) is None:
            return model.acoustic.unadapted_scores(encoded, self._lengths(batch))[0]
        flat = mixtures.scores(encoded.flatten(0, 1), _NEGLIGIBLE * self._scale)
        return flat.unflatten(0, encoded.shape[:2])

    def losses(self, batch: Any) -> Tensor:
        return super().losses(batch).float()

    def _apply_criterion(self, space: Any, reference: Any) -> Tensor:
        try:
            return super()._apply_criterion(space, reference)
        except (AttributeError, TypeError) as error:  # it has passed a trial on another space
            raise InputError(
                "criterion: a phone n-gram offers only viterbi, log_partition, restrict and "
                f"augment, so this one needs rivals.graph=words ({error})"
            ) from error

    def on_train_start(self) -> None:
        super().on_train_start()
        self._scale = self.model.acoustic_scale.item()  # a checkpoint may have brought another

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        counts, sources = zip(*ranks.gather((self.seen, self.unfit)), strict=True)
        seen, unfit = sum(counts), [x for part in sources for x in part]
        self.seen, self.unfit = 0, []
        if not unfit:
            return
        problem = (
            f"{len(unfit)} of {seen} chunks have too few frames for their HMM states, such as one "
            f"of {unfit[0]}. Raise rivals.tolerance, or lower model.states_per_label or the stride"
        )
        if len(unfit) == seen:
            raise InputError(problem)
        log.warning(
            "Epoch %d: the criterion left out some speech: %s", self.current_epoch + 1, problem
        )

    def _deferred_scores(self, batch: Any) -> tuple[Callable[[], Any], Callable[[], Tensor]]:
        scores = self.score(batch)
        return (
            lambda: self._space_and_states(scores, batch),
            lambda: self._cross_entropy((scores,), batch),
        )

    def _space_and_states(self, scores: Tensor, batch: Any) -> tuple[PhoneNgramSpace, TimedStates]:
        search = self.model.searcher
        if batch.weight:
            self.seen += len(batch.fits)
            pairs = zip(batch.utterances, batch.fits, strict=True)
            self.unfit += [str(x.source) for x, fits in pairs if not fits]
        space = PhoneNgramSpace(
            self.chunks.ngram,
            scores,
            search.frames(batch.fitting_lengths),
            self._scale,
            search.transitions,
            sharpness=self._sharpness,
        )
        return space, batch.states

    @torch.no_grad()
    def _violations(self, space: Any, reference: Any) -> Tensor:
        rival = space.augment(reference, self._margin).viterbi().labels
        return space.wrong_frames(rival, reference).sum()
