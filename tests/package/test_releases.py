"""A program written against an earlier release still finds what it imports and calls.

Each line of releases/*.txt is a name in one of that release's `__all__`s, or a public member of
such a class, as `module:name(arguments)`. `...` stands for a default that is no plain value.
"""

import functools
import importlib.util
import inspect

import pytest
from places import TESTS

MODULES = """
__main__ adaptation adaptation.adaptive_training adaptation.base adaptation.gaussians
adaptation.linear adaptation.vts cli cli.align cli.arguments cli.decode cli.doctor cli.evaluate
cli.inspect cli.models cli.output cli.recipes cli.self_test cli.tables cli.train corpora
corpora.annotations corpora.arrays corpora.cache corpora.corpus corpora.folders corpora.kaldi
corpora.manifests corpora.mixing corpora.reading corpora.sphinx corpora.timit criteria
criteria.costs criteria.layers criteria.losses errors features features.front_ends features.kernels
features.maps features.pretrained features.segments files formats formats.arpa formats.audio
formats.ctm formats.features formats.htk formats.intervals formats.labels formats.lexicon
formats.mlf formats.results formats.slf formats.source formats.tables formats.text formats.textgrid
language language.compiler language.decoder language.edits language.graphs language.lattices
language.lexicon language.ngrams language.topology language.tree language.tying limits ops ops.beam
ops.calls ops.cuda ops.dispatch ops.hmm_segments ops.library ops.native ops.qp ops.second_order
passes passes.base passes.classifiers passes.evidence passes.lattices passes.networks
passes.ngram_features passes.second_order ranks recognizer recognizer.base recognizer.evaluation
recognizer.parts recognizer.phones recognizer.storage recognizer.transcription recognizer.words
scorers scorers.durations scorers.gaussian scorers.kernel scorers.neural scorers.segmental
scorers.thresholds solvers solvers.certified solvers.em solvers.frank_wolfe solvers.n_slack
solvers.one_slack solvers.online solvers.problem solvers.semidefinite solvers.solver
solvers.subgradient solvers.weights solvers.working_set spaces spaces.arcs spaces.checks
spaces.references spaces.segmental spaces.space training training.augment training.callbacks
training.checkpoints training.corpus training.data training.evidence training.figures
training.finetune training.fit training.gaussians training.launch training.module training.passes
training.phones training.run training.run_folder training.scoring training.settings training.solving
training.statistics training.validation training.words
"""
RECORDS = sorted(TESTS.glob("releases/*.txt"))


def test_every_module_of_b7be11a_imports():
    for name in MODULES.split():
        if name == "__main__":  # importing it would run the command
            assert importlib.util.find_spec("ssvm_torch.__main__")
        else:
            assert importlib.import_module(f"ssvm_torch.{name}").__file__.endswith(".py"), name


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


def broken(record):
    found = []
    for line in record.read_text("utf-8").splitlines():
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
        if inner.split(".")[0] not in module.__all__:
            found.append(f"{name} has left __all__")
        if called:
            old, new = signature(arguments[:-1]), inspect.signature(thing)
            found += [f"{name}: {change}" for change in changes(old, new)]
    return found


@pytest.mark.parametrize("record", RECORDS, ids=lambda x: x.stem)
def test_every_public_name_takes_the_arguments_that_it_took(record):
    assert broken(record) == []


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
