"""Spares Hydra work that it would repeat in hundreds of tests, to the same result.

The package's own code runs as it always does, and a test's other processes take no shortcut.
"""

import copy
import functools
from pathlib import Path

from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.hydra import Hydra
from places import ROOT


def compose_once(patch):
    """Hydra would compose each config a second time, only to read `hydra.mode` from it."""
    get_mode = Hydra.get_mode

    def mode(hydra, config_name, overrides):
        named = any("hydra.mode" in x for x in overrides)
        return get_mode(hydra, config_name, overrides) if named else None

    patch.setattr(Hydra, "get_mode", mode)


def parse_once(patch):
    """The repository's config files do not change while the tests run."""
    load_config = FileConfigSource.load_config

    @functools.cache
    def parsed(provider, folder, name):
        return load_config(FileConfigSource(provider, folder), name)

    def load(source, config_path):
        if Path(source.path) != ROOT / "configs":
            return load_config(source, config_path)
        return copy.deepcopy(parsed(source.provider, source.path, config_path))

    patch.setattr(FileConfigSource, "load_config", load)
