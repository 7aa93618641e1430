"""The config files are the reference for their own keys."""

import pytest
import yaml

from ssvm_torch.cli.train import CONFIGS

FILES = sorted(str(x.relative_to(CONFIGS)) for x in CONFIGS.rglob("*.yaml"))


def keys(node):
    """The entries of Hydra's `defaults` list name files, and are no settings."""
    if isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            yield key
            if key.value != "defaults":
                yield from keys(value)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from keys(item)


def unexplained(text):
    lines = ["", *text.splitlines()]
    return [
        key.value
        for key in keys(yaml.compose(text))
        if "  # " not in lines[key.start_mark.line + 1]
        and not lines[key.start_mark.line].lstrip().startswith("# ")
    ]


def test_a_comment_counts_beside_its_key_or_just_above():
    text = "# A header.\n\na: 1\nb:  # beside\n  - c: 2\n    # above\n    d: 3\n"
    assert unexplained(text) == ["a", "c"]


@pytest.mark.parametrize("name", FILES)
def test_every_file_has_a_header_and_every_key_a_comment(name):
    text = (CONFIGS / name).read_text("utf-8")
    header = text.removeprefix("# @package _global_\n").partition("\n\n")[0]
    assert all(line.startswith("# ") for line in header.split("\n"))
    if not name.startswith("experiment"):  # which only sets keys that the others explain
        assert unexplained(text) == []
