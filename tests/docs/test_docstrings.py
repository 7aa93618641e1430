"""Every public name has a docstring that works alone in help(), with an example that runs.

A public name is one in the `__all__` of ssvm_torch or of a package or module directly under it.
Select one with `-k`, as in `-k scorers.GaussianMixture`.
"""

import doctest
import importlib
import inspect
import pkgutil
import shutil
import typing
from pathlib import Path

import pytest
from docstring_parser import DocstringStyle, ParseError, parse
from places import FOLDERS

import ssvm_torch

# Only a recogniser calls the methods of these packages' classes.
METHODS_ARE_INTERNAL = ("ssvm_torch.adaptation", "ssvm_torch.passes")


def public_names():
    """The classes and functions by qualified name. Constants and type aliases are left out."""
    root = Path(ssvm_torch.__file__).parent
    packages = [ssvm_torch]
    for found in pkgutil.iter_modules([str(root)]):
        source = root / (f"{found.name}/__init__.py" if found.ispkg else f"{found.name}.py")
        if "\n__all__" in source.read_text("utf-8"):
            packages.append(importlib.import_module(f"ssvm_torch.{found.name}"))
    names = {}
    for package in packages:
        for name in package.__all__:
            thing = getattr(package, name)
            is_alias = typing.get_origin(thing) is not None
            if callable(thing) and not is_alias and thing not in names.values():
                names[f"{package.__name__}.{name}"] = thing
    return names


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("ssvm_torch")


def public_methods(cls):
    """The methods that our classes define, less overrides of torch's and Lightning's hooks."""
    foreign = {name for base in cls.__mro__ if not is_ours(base) for name in vars(base)}
    for name in dir(cls):
        method = getattr(cls, name, None)
        is_hook = name in foreign and name != "forward"
        if not (name.startswith("_") or is_hook) and inspect.isroutine(method) and is_ours(method):
            yield name, method


def arguments(thing):
    """The names of the arguments, with their stars."""
    if inspect.isclass(thing):
        makers = [b for b in thing.__mro__ if {"__init__", "__new__"} & set(vars(b))]
        if not is_ours(makers[0]) or getattr(thing, "_is_protocol", False):
            return []
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        stars.get(parameter.kind, "") + name
        for name, parameter in inspect.signature(thing).parameters.items()
        if name not in ("self", "cls") and not name.startswith("_")
    ]


def faults(thing, text):
    """What the docstring `text` of a class, function or method lacks."""
    if not text:
        return ["no docstring"]
    try:
        parsed, found = parse(text, DocstringStyle.GOOGLE), []
    except ParseError as error:
        return [f"not in Google style: {error}"]
    if not parsed.short_description:
        found.append("no summary")
    wanted = arguments(thing)
    bare = {name.lstrip("*") for name in wanted}
    entries = [entry for entry in parsed.params if (entry.description or "").strip()]
    explained = {entry.arg_name.lstrip("*") for entry in entries}
    extra = {e.arg_name.lstrip("*") for e in entries if e.args[0] != "attribute"} - bare
    takes_options = any(name.startswith("**") for name in wanted)
    for name in wanted:
        spelled_out = name.startswith("**") and extra
        if name.lstrip("*") not in explained and not spelled_out:
            found.append(f"the argument {name} is not explained")
    if extra and not takes_options:
        found.append(f"Args names what is no argument: {', '.join(sorted(extra))}")
    if not inspect.isclass(thing):
        returned = inspect.signature(thing).return_annotation
        if returned not in (None, "None", typing.NoReturn) and parsed.returns is None:
            found.append("no Returns")
    return found


def describes_call(cls, forward):
    """Whether the class's docstring speaks of the call and of each of its arguments."""
    prose = (cls.__doc__ or "").partition("Example:")[0]
    return ("call" in prose.lower() or "forward" in prose) and all(
        name.lstrip("*") in prose for name in arguments(forward)
    )


NAMES = public_names()


def own_docstring(name):
    return inspect.cleandoc(NAMES[name].__doc__ or "")


@pytest.mark.parametrize("name", NAMES)
def test_docstring_is_complete(name):
    thing, text = NAMES[name], own_docstring(name)
    found = faults(thing, text)
    if "\nExample:\n" not in text or ">>>" not in text:
        found.append("no Example")
    if inspect.isclass(thing) and not thing.__module__.startswith(METHODS_ARE_INTERNAL):
        for method_name, method in public_methods(thing):
            if method_name == "forward" and describes_call(thing, method):
                continue
            # Only a docstring of ours may be inherited: torch's says nothing of our arguments.
            owners = [b for b in thing.__mro__ if is_ours(b) and method_name in vars(b)]
            texts = [getattr(owner, method_name).__doc__ for owner in owners]
            text = inspect.cleandoc(next(filter(None, texts), ""))
            found += [f"{method_name}(): {fault}" for fault in faults(method, text)]
    assert not found, f"{name}:\n  " + "\n  ".join(found)


@pytest.mark.parametrize("name", NAMES)
def test_example_runs(name, request, tmp_path, monkeypatch):
    """With nothing imported, in a folder that holds the runs, my-corpus and speech.wav."""
    thing, texts = NAMES[name], [own_docstring(name)]
    if inspect.isclass(thing):
        texts += [inspect.cleandoc(method.__doc__ or "") for _, method in public_methods(thing)]
    parser = doctest.DocTestParser()
    tests = [parser.get_doctest(text, {}, name, None, 0) for text in texts]
    assert tests[0].examples, f"{name} has no example"
    code = "".join(example.source for test in tests for example in test.examples)
    for folder, fixture in FOLDERS.items():
        if folder in code:
            shutil.copytree(request.getfixturevalue(fixture), tmp_path / folder)
    if "speech.wav" in code:
        corpus = request.getfixturevalue("corpus")
        shutil.copy(corpus / "test/test_speaker0/u0.wav", tmp_path / "speech.wav")
    if "my-corpus" in code:
        shutil.copytree(request.getfixturevalue("corpus"), tmp_path / "my-corpus")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ssvm_torch.corpora.registry._layouts", {})
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=flags), []
    for test in tests:
        test.globs["__name__"] = "example"
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)


def test_an_incomplete_docstring_is_noticed():
    def scale(scores, factor=1.0, **options) -> float: ...

    assert faults(scale, "Scales.\n\nArgs:\n    scores: [B, T, C].") == [
        "the argument factor is not explained",
        "the argument **options is not explained",
        "no Returns",
    ]
