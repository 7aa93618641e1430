"""Describes what programs and commands may rely on in the ssvm_torch that is installed."""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

import ssvm_torch
from ssvm_torch.cli import main
from ssvm_torch.cli.arguments import make_parser

PACKAGE = Path(ssvm_torch.__file__).parent


def modules() -> list[str]:
    paths = (x.relative_to(PACKAGE).with_suffix("") for x in PACKAGE.rglob("*.py"))
    return sorted(
        ".".join(x.parts).removesuffix(".__init__") for x in paths if str(x) != "__init__"
    )


def public_names() -> list[str]:
    """Each name in an `__all__`, and each public member of a class, as `module:name(arguments)`."""
    lines = []
    for home in ["", *(x for x in modules() if x != "__main__")]:
        module = importlib.import_module(f"ssvm_torch.{home}".rstrip("."))
        for name in getattr(module, "__all__", []):
            lines += _lines(f"{home}:{name}", getattr(module, name))
    return sorted(lines)


def documented_names() -> list[str]:
    """The other names that the docs and the configs of a checkout give by their whole path."""
    root = PACKAGE.parent
    pages = [root / "README.md", *root.glob("docs/*.md"), *root.glob("configs/**/*.yaml")]
    text = "\n".join(x.read_text("utf-8") for x in pages)
    paths = set(re.findall(r"\bssvm_torch(?:\.\w+)+", text))
    for home, names in re.findall(r"from (ssvm_torch\S*) import (\w+(?:, \w+)*)", text):
        paths |= {f"{home}.{name}" for name in names.split(", ")}
    lines = []
    for path in paths:
        home, _, name = path.rpartition(".")
        try:
            thing, owner = pkgutil.resolve_name(path), pkgutil.resolve_name(home)
        except AttributeError:  # such as the name of a group of entry points
            continue
        exported = name in ["__all__", *getattr(owner, "__all__", [])]
        if inspect.ismodule(owner) and not inspect.ismodule(thing) and not exported:
            lines.append(f"{home.partition('.')[2]}:{name}{_arguments(thing)}")
    return sorted(lines)


def _lines(name: str, thing: Any) -> Iterator[str]:
    yield name + _arguments(thing)
    if inspect.isclass(thing):
        ours = [x for x in thing.__mro__ if x.__module__.startswith("ssvm_torch")]
        for member in {x for base in ours for x in vars(base) if not x.startswith("_")}:
            yield f"{name}.{member}{_arguments(getattr(thing, member))}"


def _arguments(thing: Any) -> str:
    """The signature without annotations. `...` stands for a default that is no plain value."""
    try:
        signature = inspect.signature(thing)
    except (TypeError, ValueError):  # it is not callable, or is built in
        return ""
    plain = (bool, int, float, str, type(None))
    parameters = []
    for x in signature.parameters.values():
        kept = x.default is x.empty or (type(x.default) in plain and "inf" not in repr(x.default))
        parameters.append(x.replace(annotation=x.empty, default=x.default if kept else ...))
    return str(inspect.Signature(parameters)).replace("=Ellipsis", "=...")


def commands() -> dict[str, dict[str, Any]]:
    """Each command's positional arguments in order, and its flags."""
    parser = make_parser()
    chooser = next(x for x in parser._actions if isinstance(x, argparse._SubParsersAction))
    described = {}
    for name, command in {"": parser, **chooser.choices}.items():
        actions = [x for x in command._actions if x is not chooser]
        described[name] = {
            "positional": [_argument(x) for x in actions if not x.option_strings],
            "flags": {flag: _argument(x) for x in actions for flag in x.option_strings},
        }
    return described


def _argument(action: argparse.Action) -> dict[str, Any]:
    choices = list(action.choices) if action.choices else None
    return {"values": action.nargs, "required": action.required, "choices": choices}


def printed(*arguments: Any) -> str:
    """Runs `ssvm`."""
    with contextlib.redirect_stdout(output := io.StringIO()), contextlib.suppress(SystemExit):
        if main([str(x) for x in arguments]):
            raise RuntimeError(f"ssvm {' '.join(map(str, arguments))} has failed")
    return output.getvalue()


def settings() -> dict[str, list[str]]:
    """Overrides that set every key: under "" for the defaults, and under each `group=choice` for
    the sections that the choice changes."""
    listing = printed("train", "--help").partition("Settings:")[0]
    defaults = _config()
    found = {"": list(_overrides(defaults))}
    for group, choices in re.findall(r"^(\w+): (\w+(?:, \w+)*)$", listing, re.MULTILINE):
        for choice in (f"{group}={x}" for x in choices.split(", ")):
            changed = {key: x for key, x in _config(choice).items() if x != defaults[key]}
            found[choice] = list(_overrides(changed))
    return found


def _config(*choices: str) -> dict[str, Any]:
    return yaml.safe_load(printed("train", "--cfg", "job", *choices, "run_dir=run"))


def _overrides(tree: dict[Any, Any], prefix: str = "") -> Iterator[str]:
    for key, value in tree.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            yield from _overrides(dict(enumerate(value)), f"{prefix}{key}.")
        elif isinstance(value, dict) and value:
            yield from _overrides(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={json.dumps(value)}".replace('"', "'")
