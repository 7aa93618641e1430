import functools
import gc
import json
import os
import runpy
import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

import emulation
import hub_models
import numpy as np
import pytest
import quick
import soundfile
import speech
import torch
from hypothesis import Phase, settings
from places import SUPPORT

import ssvm_torch as ssvm
from ssvm_torch.cli import main
from ssvm_torch.corpora import read_corpus
from ssvm_torch.ops import native

runpy.run_path(str(SUPPORT / "startup/sitecustomize.py"))
pytest.register_assert_rewrite("contract", "structure_contract")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    phases=[Phase.generate, Phase.shrink],
)
settings.load_profile("seeded")

# The AVX-512 source as check_compilers.sh has compiled it, for a processor without AVX-512.
if (folder := os.environ.get("SSVM_TEST_SIXTEEN_LANES")) and native.INSTRUCTION_SETS[0] == "avx2":
    spec = PathFinder.find_spec("_avx512", [folder])
    module = sys.modules["ssvm_torch.ops._avx512"] = module_from_spec(spec)
    spec.loader.exec_module(module)
    native.INSTRUCTION_SETS += ("avx512",)


def pytest_collection_finish():
    gc.freeze()  # the modules and the tests stay to the end


@pytest.fixture(scope="session", autouse=True)
def savings():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(SUPPORT / "startup"), prepend=os.pathsep)
        if find_spec("hydra"):  # the tests of the kernels alone run without it
            import shortcuts

            shortcuts.compose_once(patch)
            shortcuts.parse_once(patch)
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def three_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(params=native.INSTRUCTION_SETS)
def instruction_set(request):
    with native.using(request.param):
        yield request.param


@pytest.fixture(params=[*native.INSTRUCTION_SETS, "emulated"])
def kernels(request):
    """Each instruction set, and then the CUDA kernels in the emulator."""
    if request.param == "emulated":
        context = emulation.emulating(request.getfixturevalue("emulator"))
    else:
        context = native.using(request.param)
    with context:
        yield request.param


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("SSVM_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SSVM_TEST_DATA does not name a folder of real corpora")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    return speech.write_corpus(tmp_path_factory.mktemp("speech") / "mes données (1)")


@pytest.fixture(scope="session")
def phone_run(corpus, tmp_path_factory):
    run = tmp_path_factory.mktemp("phones") / "run"
    settings = ["data.batch_size=4", "trainer.max_epochs=2", "trainer.log_every_n_steps=2"]
    assert main(["train", f"data.root={corpus}", f"run_dir={run}", *settings]) == 0
    return run


@pytest.fixture
def command(request, capsys):
    """Runs `ssvm`, checks its exit status, and gives what it printed."""

    def run(*arguments, status=0):
        if arguments[:1] == ("train",) and status == 0 and "--cfg" not in arguments:
            quick.skip_slow_work(request)
        capsys.readouterr()
        returned = main([str(x) for x in arguments])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


@pytest.fixture
def train(command, corpus, tmp_path):
    """Trains on the synthetic corpus into tmp_path / "run", and gives the metrics."""

    def run(*overrides):
        command("train", f"data.root={corpus}", f"run_dir={tmp_path / 'run'}", *overrides)
        return json.loads((tmp_path / "run/metrics.json").read_text())

    return run


@pytest.fixture(scope="session")
def lexicon(tmp_path_factory):
    return speech.write_lexicon(tmp_path_factory.mktemp("lexicon") / "words.dict")


@pytest.fixture(scope="session")
def train_words(corpus, lexicon, tmp_path_factory):
    """Trains an experiment's word model on the synthetic corpus, and gives its run folder."""

    @functools.cache
    def run(experiment, *overrides):
        folder = tmp_path_factory.mktemp("words") / "run"
        paths = [f"data.root={corpus}", f"data.lexicon={lexicon}", f"run_dir={folder}"]
        settings = [f"experiment={experiment}", "em.flat_start_iterations=9", *overrides]
        assert main(["train", *settings, *paths]) == 0
        return folder

    return run


@pytest.fixture(scope="session")
def word_run(train_words):
    return train_words("words_gmm")


@pytest.fixture(scope="session")
def network_run(train_words):
    return train_words("words_margin", *speech.SMALL_NETWORK)


@pytest.fixture(scope="session")
def ctc_run(corpus, tmp_path_factory):
    run = tmp_path_factory.mktemp("ctc") / "run"
    assert main(["train", f"data.root={corpus}", f"run_dir={run}", *speech.SMALL_CTC]) == 0
    return run


@pytest.fixture(scope="session")
def wav2vec2(tmp_path_factory):
    """The folder of a tiny CTC model of transformers, with random weights."""
    return hub_models.write_ctc_model(tmp_path_factory.mktemp("hub") / "my-wav2vec2")


@pytest.fixture(scope="session")
def builds(request, tmp_path_factory):
    """A folder for what the tests compile, which workers and later test runs share."""
    cache = getattr(request.config, "cache", None)
    return cache.mkdir("builds") if cache else tmp_path_factory.mktemp("builds")


@pytest.fixture(scope="session")
def emulator(builds):
    return os.environ.get("SSVM_TEST_EMULATOR") or emulation.build(builds)


@pytest.fixture(scope="session")
def spoken_digits(tmp_path_factory):
    return speech.write_digits(tmp_path_factory.mktemp("digits") / "recordings")


@pytest.fixture(scope="session")
def noises(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("noises"), np.random.default_rng(0)
    for width in (1, 2):
        hiss = np.convolve(random.standard_normal(16000), np.ones(width))
        soundfile.write(folder / f"hiss{width}.wav", 0.1 * hiss, 8000)
    return folder


@pytest.fixture(scope="module")
def first_pass(train_words):
    """Plain triphones, at a scale that gives them competing words."""
    model = ssvm.load(train_words("words_triphone")).requires_grad_(False)
    model.acoustic_scale.fill_(0.01)
    model.insertion_penalty.fill_(0.5)
    return model


@pytest.fixture(scope="module")
def utterances(corpus):
    return read_corpus(corpus)["test"]
