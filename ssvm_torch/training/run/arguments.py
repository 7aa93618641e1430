"""The arguments of a run on their way to Hydra, and Hydra's complaints on their way back.

This module imports no torch, so that `ssvm train --help` is quick.
"""

import contextlib
import json
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ssvm_torch.defaults import CONFIGS
from ssvm_torch.errors import InputError

GROUPS = ("experiment", "adaptation", "second_pass", "criterion", "solver")  # of a model's recipe
SWEEP_FLAGS = ("-m", "--multirun")
_PATH_KEYS = (
    r"run_dir|init_from|model\.encoder\.name|data\.(?:root|cache_dir|noise|lexicon|language_model)"
)


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """The arguments as Hydra must have them, with the choices that `init_from` brings."""
    rest = [x for x in arguments if x not in SWEEP_FLAGS]
    sweep = len(rest) < len(arguments)
    if sweep and "hydra/launcher=submitit_slurm" in rest and not shutil.which("srun"):
        raise InputError("hydra/launcher=submitit_slurm: SLURM's srun is not on the PATH")
    first = next((i for i, x in enumerate(rest) if re.match("[^-].*=", x)), 0)  # after any flags
    rest[first:first] = inherited(rest, CONFIGS)
    rest = _headless_as_encoder(rest, sweep)
    if any(x.startswith("init_from=") and x != "init_from=null" for x in rest):
        # These name keys of that model, which the config files need not have.
        rest = [re.sub(r"^\+?(model\.|features\.)", r"++\1", x) for x in rest]
    rest = [_quote_path(x, sweep) for x in rest]
    return ["--multirun", *rest] if sweep else rest  # Hydra refuses the flag between two overrides


def stored_config(init_from: str) -> dict[str, Any] | None:
    """The model's config.json, or what stands for it if the files are transformers'.

    None if it cannot be read; loading the model then says why.
    """
    from ssvm_torch.features.hub.files import holds_transformers_files
    from ssvm_torch.recognizer.importing import parts_for
    from ssvm_torch.recognizer.storage import model_folder

    try:
        folder = model_folder(Path(init_from).expanduser(), weights=False)
        if holds_transformers_files(folder):
            return parts_for(init_from) | {"recipe": {"experiment": "ctc_adapt"}}
        return dict(json.loads((folder / "config.json").read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return None


def _headless_as_encoder(arguments: list[str], sweep: bool) -> list[str]:
    """A pretrained network without a CTC head is the encoder of a new model."""
    given = dict(x.split("=", 1) for x in arguments if "=" in x)
    name = given.get("init_from", "null").strip("'\"")
    if name == "null" or (sweep and "," in name):
        return arguments
    from ssvm_torch.recognizer.importing import lacks_ctc_head
    from ssvm_torch.recognizer.storage import model_folder

    if not lacks_ctc_head(model_folder(Path(name).expanduser(), weights=False)):
        return arguments
    encoder = f"model.encoder.name={name}"
    return [encoder if x.startswith("init_from=") else x for x in arguments]


def inherited(overrides: list[str], configs: Path) -> list[str]:
    """The choices that the model of `init_from` was trained with, unless an experiment is named.

    Only the names of this package's own configs are taken, so a model cannot bring code along.
    """
    given = dict(x.split("=", 1) for x in overrides if "=" in x)
    if "init_from" not in given or "experiment" in given:
        return []
    recipe = (stored_config(given["init_from"].strip("'\"")) or {}).get("recipe")
    if not isinstance(recipe, dict):
        return []
    groups = GROUPS[:-2] if "solver" in given else GROUPS  # a solver may bring its criterion
    return [
        f"{group}={recipe[group]}"
        for group in groups
        if group not in given
        and recipe.get(group) in [x.stem for x in configs.glob(f"{group}/*.yaml")]
    ]


def quoted(text: str) -> str:
    return "'" + text.replace("'", "\\'") + "'"


def _quote_path(override: str, sweep: bool) -> str:
    """Hydra's grammar refuses spaces, accents and brackets, which paths do hold."""
    match = re.fullmatch(rf"({_PATH_KEYS})=([^'\"].*)", override)
    if not match or match[2] == "null":
        return override
    values = match[2].split(",") if sweep else [match[2]]
    return f"{match[1]}=" + ",".join(map(quoted, values))


@contextlib.contextmanager
def explaining() -> Iterator[None]:
    """Turns the errors of Hydra, and of the files that it reads, into one line."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_explain(error)) from None


def _explain(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if (
            group == "hydra/launcher"
            and name.startswith("submitit")
            and "submitit_slurm" not in error.options
        ):
            return f"{group}={name} needs `pip install hydra-submitit-launcher`"
        return f"there is no {group} {name!r}; choose from {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read the argument {error.override!r}: {error.message.splitlines()[0]}"
    lines = (str(error) or str(error.__cause__)).split("\n\n")[0].splitlines()
    return " ".join(x.strip() for x in lines if not x.startswith("See https")).strip()
