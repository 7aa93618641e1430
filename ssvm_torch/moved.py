"""Keeps the paths of earlier releases importable. A module that moves gets a row here."""

import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# Paths within the package. An old one gives the very module that the new one does.
MODULES = {
    "adaptation.base": "recognizer.adaptation",
    "adaptation.gaussians": "scorers.moments",
    "cli.doubts": "tasks.report",
    "cli.output": "tasks.output",
    "cli.recipes": "training.run.arguments",
    "cli.timelines": "tasks.timelines",
    "criteria.costs": "spaces.costs",
    "language.edits": "spaces.edits",
    "ops.hmm_graph": "language.phone_ngram",
    "ops.slopes": "ops.gradients",
    "passes.base": "recognizer.second_pass",
    "recognizer.boundaries": "aligning.boundaries",
    "recognizer.confidence": "aligning.confidence",
    "recognizer.gaps": "aligning.gaps",
    "recognizer.guessing": "aligning.guessing",
    "recognizer.letter_to_sound": "aligning.letter_to_sound",
    "recognizer.pictures": "aligning.pictures",
    "recognizer.transcription": "formats.transcription",
    "recognizer.word_alignment": "recognizer.aligner",
    "recognizer.word_search": "recognizer.word_graph",
    "training.augment": "training.data.augment",
    "training.callbacks": "training.modules.callbacks",
    "training.checkpoints": "training.run.checkpoints",
    "training.corpus": "training.data.corpus",
    "training.data": "training.data.examples",
    "training.evidence": "training.data.evidence",
    "training.figures": "training.modules.figures",
    "training.finetune": "training.stages.growing",
    "training.fit": "training.run.fit",
    "training.gaussians": "training.stages.gaussians",
    "training.initialize.alignments": "training.stages.alignments",
    "training.initialize.english": "training.stages.english",
    "training.initialize.finetune": "training.stages.growing",
    "training.initialize.gaussians": "training.stages.gaussians",
    "training.initialize.hmms": "training.stages.hmms",
    "training.initialize.own_parts": "training.stages.own_parts",
    "training.initialize.passes": "training.stages.adaptation",
    "training.initialize.phones": "training.stages.phone_targets",
    "training.initialize.rates": "features.strides",
    "training.initialize.start": "training.recipes",
    "training.initialize.statistics": "training.stages.statistics",
    "training.initialize.trees": "training.stages.trees",
    "training.initialize.words": "training.stages.language",
    "training.lattice_tuning": "training.tuning",
    "training.launch": "training.run.launch",
    "training.module": "training.modules.gradient",
    "training.passes": "training.stages.adaptation",
    "training.phones": "training.stages.phone_targets",
    "training.run": "training.run.released",
    "training.run.alternation": "training.stages.alternation",
    "training.run.fall_back": "training.stages.fall_back",
    "training.run_folder": "training.run.folder",
    "training.solving": "training.modules.solving",
    "training.statistics": "training.stages.statistics",
    "training.validation": "training.modules.validation",
    "training.words": "training.stages.language",
}
_EMPTIED = ("training.initialize",)  # packages of which every module has moved


def _new_module(old: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{MODULES[old.partition('.')[2]]}")


def members_of(package: str) -> Callable[[str], Any]:
    """The `__getattr__` of a package that has taken the name of a moved module."""

    def member(name: str) -> Any:
        if name.startswith("__") or importlib.util.find_spec(f"{package}.{name}"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(_new_module(package), name)

    return member


class _OldPaths:
    """An import hook for the old paths that no file has.

    It comes first, since a checkout keeps the folder of a package that has gone, for its
    `__pycache__`, and Python would import that as an empty package.
    """

    def find_spec(self, name: str, path: Any = None, *_: Any) -> ModuleSpec | None:
        package, _dot, inner = name.partition(".")
        if package != __package__ or not (inner in MODULES or inner in _EMPTIED):
            return None
        found = PathFinder.find_spec(name, path)
        if found is not None and found.has_location:
            return None
        return ModuleSpec(name, self, is_package=inner in _EMPTIED)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if hasattr(module, "__path__"):
            module.__file__ = __file__
        else:
            sys.modules[module.__name__] = _new_module(module.__name__)


sys.meta_path.insert(0, _OldPaths())
