"""A transcript in the form in which it is compared with what a path spells."""

from typing import Any

from ssvm_torch.spaces.checks import check_lengths
from ssvm_torch.spaces.references import Transcript
from ssvm_torch.spaces.space import Space


def transcript_rows(space: Any, transcript: Transcript) -> list[list[int]]:
    """Wildcards are left out, and repeats merged where the space's paths cannot tell them apart."""
    labels = transcript.labels
    lengths = check_lengths("reference.lengths", transcript.lengths, labels.shape[1], labels)
    rows = [row[:length] for row, length in zip(labels.cpu(), lengths.tolist(), strict=True)]
    if transcript.wildcard is not None:
        rows = [row[row != transcript.wildcard] for row in rows]
    keeps = isinstance(space, Space) and space._spells_repeats()
    return [(x if keeps else x.unique_consecutive()).tolist() for x in rows]
