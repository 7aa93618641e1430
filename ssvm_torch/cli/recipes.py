"""The choices that a model was trained with, which a run that starts from it makes again.

Only the names of this package's own configs are kept, so a model cannot bring code along.
"""

import json
from pathlib import Path

GROUPS = ("experiment", "adaptation", "second_pass", "criterion", "solver")


def inherited(overrides: list[str], configs: Path) -> list[str]:
    """The overrides to add. There are none if an experiment is named, or no model is."""
    given = dict(x.split("=", 1) for x in overrides if "=" in x)
    if "init_from" not in given or "experiment" in given:
        return []
    from ssvm_torch.recognizer.storage import model_folder

    try:
        folder = model_folder(Path(given["init_from"].strip("'\"")).expanduser())
        recipe = dict(json.loads((folder / "config.json").read_bytes())["recipe"])
    except (OSError, ValueError, KeyError, TypeError):
        return []  # loading the model says what is wrong with it
    groups = GROUPS[:-2] if "solver" in given else GROUPS  # a solver may bring its criterion
    return [
        f"{group}={recipe[group]}"
        for group in groups
        if group not in given
        and recipe.get(group) in [x.stem for x in configs.glob(f"{group}/*.yaml")]
    ]
