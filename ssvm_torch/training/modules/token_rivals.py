"""Trains a CTC model against an n-gram of its transcripts' tokens."""

import logging
from collections.abc import Callable
from typing import cast

from torch import Tensor

from ssvm_torch.criteria.losses import cml_loss
from ssvm_torch.recognizer import CtcRecognizer
from ssvm_torch.spaces import Reference, Space, TokenNgram
from ssvm_torch.spaces.costs import EditCost
from ssvm_torch.spaces.editing import with_rivals
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.modules.gradient import StructuredModule
from ssvm_torch.training.settings import Settings

log = logging.getLogger(__name__)


class TokenRivalsModule(StructuredModule):
    """The loss is the criterion under the n-gram, plus `rivals.ctc_weight` times the CTC loss.

    A criterion whose cost is left open counts the errors of the n best sequences. It says nothing
    of all the others, so CML under the n-gram is added to it.
    """

    selects = False  # epochs are validated without a language model, and may lose there

    def __init__(
        self,
        model: CtcRecognizer,
        criterion: Callable[..., Tensor],
        settings: Settings,
        train: Examples,
    ) -> None:
        super().__init__(model, criterion, settings, len(train.used))
        rivals = settings.rivals
        self._ctc_weight = rivals.ctc_weight
        self._rivals = TokenNgram.estimate(
            (cast(Tensor, train.targets[i].transcript) for i in train.unperturbed().used),
            len(model.labels),
            rivals.order,
            histories=rivals.histories,
            weight=rivals.weight,
        )
        log.info("The rivals are a %s", self._rivals)
        self._edits = None
        if rivals.nbest and "cost" in settings.criterion and settings.criterion["cost"] is None:
            texts = model.language.speller.alphabet.texts
            spells_letters = " " in texts and all(" " not in x for x in texts if x != " ")
            self._edits = EditCost(rivals.nbest, texts.index(" ") if spells_letters else None)

    def _apply_criterion(self, space: Space, reference: Reference) -> Tensor:
        weighted = with_rivals(space, self._rivals)
        if self._edits is None:
            losses = super()._apply_criterion(weighted, reference)
        else:
            losses = self.criterion(weighted, reference, reduction="none", cost=self._edits)
            losses = losses + cml_loss(weighted, reference, reduction="none")
        if not self._ctc_weight:
            return losses
        return losses + self._ctc_weight * cml_loss(space, reference, reduction="none")
