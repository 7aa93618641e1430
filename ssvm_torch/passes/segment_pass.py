"""What the second passes share whose features are segments' log-likelihoods under many HMMs."""

from torch import Tensor

from ssvm_torch.language.lexicon import SILENCE
from ssvm_torch.ops.hmm_segments import HmmSegments
from ssvm_torch.passes.evidence import LatticeEvidence
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.second_pass import SecondPass
from ssvm_torch.spaces.checks import check_amount, check_choice


class SegmentPass(SecondPass):
    """Numbers the M classes, words or phones, whose HMMs score a segment. Silence is class 0.

    Args:
        model: The first pass.
        unit: What a segment is: "word" or "phone".
        alignments: "forward" sums over those within a segment, and "viterbi" takes the best.
        floor: How far below a segment's best feature another may lie. None sets no limit.
    """

    def __init__(
        self, model: WordRecognizer, unit: str, alignments: str, floor: float | None
    ) -> None:
        super().__init__()
        if model.units != "words":
            raise ValueError("it needs a word model")
        self.unit = check_choice("unit", unit, ("word", "phone"))
        self.summed = check_choice("alignments", alignments, ("forward", "viterbi")) == "forward"
        self.floor = None if floor is None else check_amount("floor", floor)
        self.names: list[str | None]
        if unit == "word":
            self.names = [None, *model.lexicon.words[:-1]]
        else:
            self.names = [SILENCE, *sorted({*model.tying.trees} - {SILENCE})]
        self._numbers = {name: i for i, name in enumerate(self.names)}

    def floored(self, features: Tensor) -> Tensor:
        """Features [..., M] at the acoustic scale, with none more than `floor` below the best."""
        if self.floor is None:
            return features
        return features.maximum(features.amax(-1, keepdim=True) - self.floor)

    def segments(self, evidence: LatticeEvidence, own: bool = False) -> HmmSegments:
        """A lattice's segments under all their HMMs, or under their `own` alone."""
        rows = evidence.rows.gather(1, evidence.classes[:, None]) if own else evidence.rows
        return HmmSegments(evidence.chains, evidence.spans, rows, self.summed)
