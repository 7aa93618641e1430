"""Spares Hydra work that it would repeat in hundreds of tests, to the same result.

The package's own code runs as it always does, and a test's other processes take no shortcut.
"""

import contextlib
import copy
import functools
import io

import yaml
from hydra._internal.hydra import Hydra
from omegaconf import OmegaConf


def compose_once(patch):
    """Hydra would compose each config a second time, only to read `hydra.mode` from it."""
    get_mode = Hydra.get_mode

    def mode(hydra, config_name, overrides):
        named = any("hydra.mode" in x for x in overrides)
        return get_mode(hydra, config_name, overrides) if named else None

    patch.setattr(Hydra, "get_mode", mode)


def parse_once(patch):
    """Hydra hands its config files to OmegaConf open, and they are the same from run to run."""
    load = OmegaConf.load
    parsed = functools.cache(lambda text: load(io.StringIO(text)))

    def load_or_copy(file):
        if isinstance(file, io.TextIOWrapper):
            with contextlib.suppress(yaml.YAMLError):  # the message must name the file
                return copy.deepcopy(parsed(file.read()))
            file.seek(0)
        return load(file)

    patch.setattr(OmegaConf, "load", load_or_copy)
