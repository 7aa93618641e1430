"""What a setting is when it is left out.

Each default stands in one file under `configs/`, beside the comment that explains it. A user's file
that replaces one of ours gets the keys that it lacks from there.
"""

import functools
from pathlib import Path
from typing import Any

from ssvm_torch.schema import FrozenDict

_PACKAGE = Path(__file__).parent
# A source checkout keeps the configs beside the package, and a wheel inside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

# Migrations, not defaults: a config.yaml or a model's config.json that lacks one of these keys was
# saved before the key existed, and means what was done then. A row is needed when a new key's
# default changes what a run does, or how a stored model behaves.
BEFORE_THE_KEY = FrozenDict[Any](
    {
        "data": {"rank_homophones": False},
        "rivals": {"graph": "words"},
        "tuning": {"fall_back": False},
        "second_pass": {"floor": None, "states": "pooled"},
        "model": {
            "learn_transitions": False,
            "guess_pronunciations": False,
            "refine_boundaries": False,
            "strict_alignment": True,
        },
    }
)
# Defaults that have changed since a release. A run that began with one resumes with it.
EARLIER_DEFAULTS = FrozenDict[Any](
    {
        "adaptation.rounds": 2,
        "adaptation.prior_frames": 200,
        "aligning_network.epochs": 0,
        "model.beam": 15,
        "model.strict_alignment": True,
    }
)


@functools.cache
def defaults(name: str) -> FrozenDict[Any]:
    """The contents of a config file that builds on no other, such as "data/default"."""
    import yaml  # most stored models lack no key, so using one does not wait for this

    return FrozenDict(yaml.safe_load((CONFIGS / f"{name}.yaml").read_text("utf-8")))
