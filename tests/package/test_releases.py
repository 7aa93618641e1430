"""A program written against an earlier release still finds what it imports and calls.

Each line of releases/*.txt is a name in one of that release's `__all__`s, or a public member of
such a class, as `module:name(arguments)`. `...` stands for a default that is no plain value.
releases/*.json has the rest. scripts/build/record_release.py writes both.
"""

import collections
import functools
import importlib.util
import inspect
import json
import sys

import pytest
import release_interface
from places import TESTS

RELEASES = {x.stem: json.loads(x.read_bytes()) for x in sorted(TESTS.glob("releases/*.json"))}
# Every release's overrides by choice, one for each key.
SETTINGS = collections.defaultdict(dict)
for record in RELEASES.values():
    for choice, overrides in record["settings"].items():
        SETTINGS[choice] |= {x.partition("=")[0]: x for x in overrides}


@pytest.mark.parametrize("release", RELEASES)
def test_every_module_imports(release):
    for name in RELEASES[release]["modules"]:
        if name == "__main__":  # importing it would run the command
            assert importlib.util.find_spec("ssvm_torch.__main__")
        else:
            assert importlib.import_module(f"ssvm_torch.{name}").__file__.endswith(".py"), name


def test_a_folder_that_is_left_behind_does_not_hide_an_old_path(tmp_path, monkeypatch):
    import ssvm_torch.training

    (tmp_path / "initialize/__pycache__").mkdir(parents=True)
    monkeypatch.setattr(ssvm_torch.training, "__path__", [str(tmp_path)])
    monkeypatch.delitem(sys.modules, "ssvm_torch.training.initialize", raising=False)
    assert importlib.util.find_spec("ssvm_torch.training.initialize").loader is not None


def test_a_module_that_became_a_package_keeps_its_members():
    from ssvm_torch.training.data import SpeechData
    from ssvm_torch.training.run import train

    assert {"train_dataloader", "val_dataloader"} <= set(dir(SpeechData))
    assert list(inspect.signature(train).parameters) == ["config"]
    with pytest.raises(ImportError):
        from ssvm_torch.training.run import no_such_name  # noqa: F401


def changes(old, new):
    """How a call that suited the signature `old` could fail, or mean something else, in `new`."""
    kinds = {x.kind for x in new.parameters.values()}
    for place, was in enumerate(old.parameters.values()):
        now = new.parameters.get(was.name)
        if was.kind in (was.VAR_POSITIONAL, was.VAR_KEYWORD):
            if was.kind not in kinds:
                yield f"{was} is gone"
        elif now is None:
            yield f"{was.name} is gone"
        elif was.kind != was.KEYWORD_ONLY and (
            now.kind == now.KEYWORD_ONLY or list(new.parameters).index(was.name) != place
        ):
            yield f"{was.name} has moved"
        elif was.default is not was.empty and (
            now.default is now.empty or was.default not in (..., now.default)
        ):
            yield f"the default of {was.name} has changed"
    for now in new.parameters.values():
        starred = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if now.name not in old.parameters and now.default is now.empty and not starred:
            yield f"{now.name} is new and required"


def signature(arguments):
    return inspect.signature(eval(f"lambda {arguments}: None"))


def broken(lines, exported):
    found = []
    for line in lines:
        name, called, arguments = line.partition("(")
        home, inner = name.split(":")
        if home in ("adaptation", "passes") and "." in inner:
            continue  # every release's manual makes only their constructors public
        module = importlib.import_module(f"ssvm_torch.{home}".rstrip("."))
        try:
            thing = functools.reduce(getattr, inner.split("."), module)
        except AttributeError:
            found.append(f"{name} is gone")
            continue
        if exported and inner.split(".")[0] not in module.__all__:
            found.append(f"{name} has left __all__")
        if called:
            old, new = signature(arguments[:-1]), inspect.signature(thing)
            found += [f"{name}: {change}" for change in changes(old, new)]
    return found


@pytest.mark.parametrize("release", RELEASES)
def test_every_public_name_takes_the_arguments_that_it_took(release):
    names = (TESTS / f"releases/{release}.txt").read_text("utf-8").splitlines()
    assert broken(names, exported=True) == []
    assert broken(RELEASES[release]["documented"], exported=False) == []


@pytest.mark.parametrize(
    ("new", "wanted"),
    [
        ("a, b=1, d=0, *, c=2, **more", []),
        ("a, *, c=2", ["b is gone"]),
        ("a, *, b=1, c=2", ["b has moved"]),
        ("a, b=1, *, c=3", ["the default of c has changed"]),
        ("a, b=1, *, c=2, d", ["d is new and required"]),
    ],
)
def test_a_change_that_breaks_a_call_is_noticed(new, wanted):
    assert list(changes(signature("a, b=1, *, c=2"), signature(new))) == wanted


def takes_as_much(old, new):
    """Whether an argument still takes every value that it took, and may still be left out."""
    wider = {None: ["?", "+", "*"], "+": ["*"]}.get(old["values"], [])
    counted = new["values"] in [old["values"], *wider]
    chosen = not new["choices"] or (old["choices"] and set(old["choices"]) <= set(new["choices"]))
    return counted and chosen and new["required"] <= old["required"]


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_takes_the_arguments_that_it_took(release):
    commands = release_interface.commands()
    for name, old in RELEASES[release]["commands"].items():
        then, now = (dict(enumerate(x["positional"])) | x["flags"] for x in (old, commands[name]))
        assert [x for x in then if x not in now or not takes_as_much(then[x], now[x])] == [], name
        assert [x for x in now if x not in then and now[x]["required"]] == [], name


@pytest.mark.parametrize("choice", SETTINGS, ids=lambda x: x or "defaults")
def test_every_choice_takes_the_keys_that_it_took(choice, command):
    printed = command("train", "--cfg", "job", *choice.split(), *SETTINGS[choice].values())
    assert "run_dir: " in printed.out
