"""The user's own scorers, encoders and front ends, under `ssvm train` and after it."""

import importlib
import json
import sys

import numpy as np
import own_parts
import pytest
import torch

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.corpora.fingerprint import fingerprint
from ssvm_torch.errors import InputError
from ssvm_torch.features import LogMel
from ssvm_torch.features.framing import as_front_end
from ssvm_torch.features.strides import at_stride
from ssvm_torch.recognizer import PhoneRecognizer
from ssvm_torch.recognizer.parts import build
from ssvm_torch.training.data.corpus import takes_stored

LINEAR = {"_target_": "ssvm_torch.scorers.Linear"}
QUICK = ["tuning.scales=[]", "tuning.penalties=[]", "data.batch_size=4"]


def own(name, **settings):
    return {"_target_": f"own_parts.{name}", **settings}


def recognizer(encoder=None, scorer=LINEAR, trusted=True):
    """Of three labels, over three stored features."""
    model = {"kind": "phones", "encoder": encoder, "scorer": scorer}
    config = {
        "features": {"_target_": "ssvm_torch.features.StoredFeatures", "size": 3},
        "model": model | {"states_per_label": 1, "max_duration": None, "durations": None},
    }
    return PhoneRecognizer(config | {"labels": [*"abc"], "rename": {}, "fold": {}}, trusted).eval()


@pytest.fixture
def used(command, corpus, tmp_path):
    """Decodes, aligns and evaluates with the run, and gives the error rates."""

    def run():
        folder, test = tmp_path / "run", corpus / "test"
        command("decode", folder, test, "--trusted")
        command("align", folder, test, "--trusted", "--out", tmp_path / "aligned")
        return json.loads(command("eval", folder, corpus, "--trusted", "--json").out)

    return run


@pytest.mark.parametrize(
    ("encoder", "stride"),
    [(own("Skip"), 2), (own("Pool", step=3), 3), ([own("Pool"), own("Skip", step=3)], 6)],
)
def test_a_lower_frame_rate_keeps_the_times(encoder, stride):
    model = recognizer(encoder)
    model.scorer.weight.data = 10 * torch.eye(3)
    features = torch.eye(3).repeat_interleave(torch.tensor([12, 30, 1]), 0)
    assert model.frame_shift == pytest.approx(0.01 * stride)
    assert model(features[None])[0].shape[1] == model.frames(torch.tensor(43)) == 42 // stride + 1
    for result in (model.transcribe(features), model.align(features, "a b c")):
        assert result == "a b c"
        assert [x.end for x in result.phones] == pytest.approx([0.12, 0.42, 0.43])
    with pytest.raises(InputError, match="23 phones do not fit"):
        model.align(features, ["a", "b"] * 11 + ["a"])


@pytest.mark.parametrize("scorer", [own("Packed"), own("Convolution", stride=3)])
def test_scores_depend_on_neither_padding_nor_blocks(scorer, monkeypatch):
    model = recognizer([own("Pool")], scorer)
    features, lengths = torch.randn(3, 101, 3), torch.tensor([101, 37, 0])
    (batched,), (alone,) = model(features, lengths), model(features[1:2, :37])
    torch.testing.assert_close(batched[1:2, : alone.shape[1]], alone)
    monkeypatch.setattr("ssvm_torch.recognizer.acoustic._BLOCK", 20)
    torch.testing.assert_close(model.first_pass(features[0]).emissions, batched[0])
    assert model.transcribe(features[0, :0]) == ""


def test_probing_leaves_no_trace():
    torch.manual_seed(1)
    expected, state = own_parts.Convolution(3, 3).state_dict(), torch.get_rng_state()
    torch.manual_seed(1)
    model = recognizer(scorer=own("Convolution"))
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(model.scorer.state_dict(), expected)


def test_an_alignment_keeps_every_label_at_a_lower_rate():
    labels = torch.tensor([0, 0, 0, 0, 1, 2, 3, 3, 3, 3, 3, 3, 4])
    assert at_stride(labels, 2).tolist() == [0, 0, 1, 2, 3, 3, 4]
    assert at_stride(torch.tensor([0] * 11 + [1]), 2, least=2).tolist() == [0, 0, 0, 0, 1, 1]


def test_nested_targets_are_built_under_the_same_trust():
    layers = [{"_target_": "torch.nn.Tanh"}, {"_target_": "torch.nn.Linear", "_args_": [3, 5]}]
    scorer = recognizer(scorer=own("Nested", layers=layers, last=LINEAR | {"input_size": 5})).scorer
    assert isinstance(scorer.layers[0], torch.nn.Tanh)
    assert scorer.last.weight.shape == (3, 5)
    with pytest.raises(InputError, match=r"model.scorer.bias.0 is not_there.Thing.*--trusted"):
        recognizer(scorer=LINEAR | {"bias": [{"_target_": "not_there.Thing"}]}, trusted=False)


def test_a_part_that_builds_its_own_inner_part_still_gets_the_settings():
    scorer = recognizer(scorer=own("BuildsItsOwn", activation={"_target_": "torch.nn.Tanh"})).scorer
    assert isinstance(scorer.activation, torch.nn.Tanh)


def test_parts_are_known_by_class():
    long = {"_target_": "ssvm_torch.scorers.neural.Linear"}
    assert type(recognizer(scorer=long, trusted=False).scorer).__name__ == "Linear"
    with pytest.raises(InputError, match="--trusted"):
        recognizer(scorer={"_target_": "ssvm_torch.scorers.neural.nn.Linear"}, trusted=False)
    assert takes_stored(own("Stored"))
    assert not takes_stored(own("Spectrum"))


def test_a_subclass_of_the_gaussians_gets_em(train, tmp_path):
    settings = [*QUICK, "trainer.max_epochs=0", "em.iterations=2"]
    expected = train(*settings)
    (tmp_path / "run").rename(tmp_path / "built_in")
    assert train(*settings, "model.scorer._target_=own_parts.Gaussians") == expected


@pytest.mark.parametrize("fault", own_parts.FAULTS)
def test_a_broken_scorer_is_named(fault):
    with pytest.raises(InputError, match=r"model.scorer: own_parts.Faulty .*A scorer's forward"):
        recognizer(scorer=own("Faulty", fault=fault)).transcribe(torch.zeros(9, 3))


def test_a_broken_scorer_is_found_before_features_are_computed(command, corpus, tmp_path):
    paths = [f"data.root={corpus}", f"run_dir={tmp_path}/run", f"data.cache_dir={tmp_path}/cache"]
    scorer = ["model.scorer._target_=own_parts.Faulty", "+model.scorer.fault=labels"]
    printed = command("train", "experiment=words_margin", *paths, *scorer, status=1)
    assert "[2, 240, 299], not [2, 240, 300]" in printed.err
    assert not list(tmp_path.rglob("*.features"))


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"frame_shift": None}, "has no frame_shift"),
        ({"frame_shift": 0.02}, "301 frames, where a frame_shift of 0.02 makes 150"),
        ({"output_size": 13}, r"float32 \[301, 12\], not floats \[T, 13\]"),
        ({"sample_rate": 16000}, r"raised AssertionError.*own_parts.py, line"),
        ({"forward": lambda x, rate: torch.full((300, 12), torch.nan)}, "NaN"),
    ],
)
def test_a_broken_front_end_is_named(change, problem):
    module = own_parts.Spectrum()
    vars(module).update(change)
    with pytest.raises(InputError, match=f"own_parts.Spectrum .*{problem}.*A front end is"):
        as_front_end(module)


@pytest.mark.parametrize(
    "settings",
    [
        ["model.scorer.covariance=diagonal", "trainer.max_epochs=0", "adaptation=cmllr"],
        ["model.states_per_label=2", "data.times=false", "em.flat_start_iterations=6"],
        ["experiment=words_gmm", "em.flat_start_iterations=9", "model.states_per_label=2"],
    ],
)
def test_a_strided_model_learns_the_right_times(settings, train, used, corpus, lexicon, tmp_path):
    words = "words" in settings[0]
    epochs = [] if words else ["trainer.max_epochs=1"]
    encoder = "model.encoder={_target_:own_parts.Pool}"
    metrics = train(*QUICK, *epochs, *settings, encoder, f"data.lexicon={lexicon}")
    metric = "wer" if words else "per"
    assert used()[metric] == pytest.approx(metrics[f"test/{metric}"])
    model, errors = ssvm.load(tmp_path / "run", trusted=True), []
    assert model.frame_shift == 0.02
    model.refine_boundaries = False
    for utterance in read_corpus(corpus)["test"]:
        found = model.align(utterance.source, utterance.text if words else utterance.labels).phones
        ends = np.array([x.end for x in utterance.intervals])
        errors += [abs(ends - x.end).min() for x in found[:-1]]
        assert all(x.start * 50 == pytest.approx(round(x.start * 50)) for x in found)
    assert np.median(errors) < 0.02
    first = model.transcribe(utterance.source)
    second = {"_target_": "ssvm_torch.passes.SecondOrderModel"}
    if words:
        second = {"_target_": "ssvm_torch.passes.LatticeRescorer", "network": {"channels": 4}}
    model.set_second_pass(second)
    found = model.transcribe(utterance.source)
    assert found.phones[-1].end == first.phones[-1].end and (found == first or not words)


def test_a_strided_network_trains_on_the_alignments_of_gaussians(train, used, lexicon):
    model = ["model.encoder=null", "model.scorer._target_=own_parts.Convolution"]
    em = ["em.flat_start_iterations=6", "model.context=monophone", "model.states_per_label=2"]
    epochs = ["trainer.max_epochs=4", "frame_loss.epochs=3", "solver.lr=0.02", "augment.speeds=[1]"]
    metrics = train(
        "experiment=words_margin", f"data.lexicon={lexicon}", *QUICK, *model, *em, *epochs
    )
    assert used()["wer"] == pytest.approx(metrics["test/wer"])
    assert metrics["test/wer"] < 30


def test_a_plain_front_end_decodes_as_it_was_trained(train, used):
    features = ["~features", "+features={_target_:own_parts.Spectrum}"]
    metrics = train(*QUICK, *features, "trainer.max_epochs=0", "em.iterations=2")
    report = used()
    assert (report["per"], report["fer"]) == pytest.approx(
        (metrics["test/per"], metrics["test/fer"])
    )
    assert report["fer"] < 25


SOURCE = """
from ssvm_torch.features import LogMel
OFFSET = 0
class Scaled(LogMel):
    factor = 1
    def forward(self, samples, sample_rate=None):
        return {} * self.factor * super().forward(samples, sample_rate) + OFFSET
"""


def test_the_cache_follows_code_and_settings(corpus, tmp_path, monkeypatch):
    utterances = read_corpus(corpus)["test"][:1]
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def cached(front_end):
        return CachedFeatures(utterances, front_end, None, tmp_path / "cache")

    def written(multiplier):
        (tmp_path / "edited.py").write_text(SOURCE.format(multiplier))
        importlib.invalidate_caches()
        sys.modules.pop("edited", None)
        return build("features", {"_target_": "edited.Scaled"}, trusted=True)

    plain = cached(LogMel())[0]
    assert cached(written(2)).path == cached(written(2)).path
    torch.testing.assert_close(cached(written(2))[0], 2 * plain)
    torch.testing.assert_close(cached(front_end := written(3))[0], 3 * plain)
    type(front_end).factor = 2
    torch.testing.assert_close(cached(front_end)[0], 6 * plain)
    front_end.factor = 3
    torch.testing.assert_close(cached(front_end)[0], 9 * plain)
    sys.modules.pop("edited").OFFSET = 1
    torch.testing.assert_close(cached(front_end)[0], 9 * plain + 1)
    assert not torch.allclose(cached(LogMel(subtract_mean=False))[0], plain)


def test_an_inherited_setting_is_named_with_its_remedy():
    with pytest.raises(InputError, match=r"add '~model\.scorer\.bias'"):
        recognizer(scorer=own("Packed", bias=False))


def test_the_cache_key_is_the_same_for_equal_front_ends():
    def key(seed):
        torch.manual_seed(seed)
        return json.dumps(fingerprint(as_front_end(own_parts.Spectrum())))

    assert key(0) == key(0) != key(1)
