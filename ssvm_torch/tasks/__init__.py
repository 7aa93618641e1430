"""What the `ssvm` command does with a trained model, a corpus or a text, as functions.

None of them changes the model that it is given. Bad input raises a `ValueError`.
"""

from ssvm_torch.tasks.alignment import align_corpus
from ssvm_torch.tasks.comparison import Comparison, compare
from ssvm_torch.tasks.decoding import DecodedFile, decode_files
from ssvm_torch.tasks.evaluation import Evaluation, ScoredUtterance, evaluate
from ssvm_torch.tasks.exporting import export
from ssvm_torch.tasks.inspection import inspect_corpus
from ssvm_torch.tasks.language_models import LanguageModelReport, estimate_language_model
from ssvm_torch.tasks.report import AlignedUtterance

__all__ = [
    "AlignedUtterance",
    "Comparison",
    "DecodedFile",
    "Evaluation",
    "LanguageModelReport",
    "ScoredUtterance",
    "align_corpus",
    "compare",
    "decode_files",
    "estimate_language_model",
    "evaluate",
    "export",
    "inspect_corpus",
]
