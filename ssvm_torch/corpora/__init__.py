"""Directory layouts to utterances, and the feature cache."""

from pathlib import Path

from ssvm_torch.corpora.corpus import SPLITS, Corpus, Utterance
from ssvm_torch.corpora.folders import read_folder
from ssvm_torch.corpora.sphinx import is_sphinx, read_sphinx
from ssvm_torch.errors import InputError

__all__ = ["BUILT_IN", "SPLITS", "Corpus", "Utterance", "read_corpus"]

BUILT_IN = Path(__file__).parent / "russian"


def read_corpus(root: Path, faults: list[InputError] | None = None) -> Corpus:
    """Detects the layout of `root`.

    The first faulty file raises an error, unless a list is given to collect the `faults`.
    """
    if not root.is_dir():
        raise InputError(f"{root}: no such corpus folder")
    return (read_sphinx if is_sphinx(root) else read_folder)(root, faults)
