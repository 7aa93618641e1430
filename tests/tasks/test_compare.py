"""`compare`, on run folders that hold chosen counts."""

import json
import math
import shutil

import numpy as np
import pytest
import scipy.stats

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer.evaluation import paired_change


@pytest.fixture
def run(tmp_path):
    """Writes a run in which utterance i has errors[i] of 10 tokens, as the releases wrote it."""

    def write(name, errors, settings="seed: 0", metric="wer", splits=("dev", "test"), **more):
        (folder := tmp_path / name).mkdir()
        counts = {f"u{i}": {"deletions": x, "tokens": 10} | more for i, x in enumerate(errors)}
        (folder / "errors.json").write_text(json.dumps(dict.fromkeys(splits, counts)))
        (folder / "metrics.json").write_text(json.dumps({f"{x}/{metric}": 0 for x in splits}))
        (folder / "config.yaml").write_text(f"run_dir: {name}\n{settings}")
        return folder

    return write


def test_the_change_and_its_interval_agree_with_scipy(run):
    random = np.random.default_rng(0)
    before = random.poisson(random.gamma(2, 2, 300))
    after = random.binomial(before, 0.8)

    def change(x, y, axis=-1):
        return 100 * (y.sum(axis) / x.sum(axis) - 1)

    peer = scipy.stats.bootstrap(
        (before, after), change, paired=True, method="percentile", random_state=0
    )
    found = ssvm.compare(run("a", before.tolist()), run("b", after.tolist()))
    assert found.change == pytest.approx(change(before, after))
    assert found.interval == pytest.approx(tuple(peer.confidence_interval), abs=0.3)
    assert found.rates == pytest.approx((before.sum() / 30, after.sum() / 30))
    assert (found.metric, found.split, found.utterances) == ("wer", "test", 300)


def test_noisy_copies_of_a_recording_are_one_sample():
    before, after = {"u0": 5, "u1": 3, "u2": 4}, {"u0": 1, "u1": 4, "u2": 4}

    def copied(errors, *folders):
        return {f"{folder}/{name}": x for folder in folders for name, x in errors.items()}

    noisy = "testa/clean", "testa/N1_SNR20", "testb/N2_SNR-5"
    alone = paired_change(before, after)
    assert paired_change(copied(before, *noisy), copied(after, *noisy)) == pytest.approx(alone)
    speakers = "testa/ann", "testa/bob", "testa/eve"
    assert paired_change(copied(before, *speakers), copied(after, *speakers))[1] > alone[1]


def test_a_change_from_no_errors_is_not_a_finite_number(command, run):
    none, one, some = run("none", [0, 0, 0]), run("one", [1, 0, 0]), run("some", [2, 1, 1])
    assert (ssvm.compare(none, none).change, ssvm.compare(none, none).interval) == (0, (0, 0))
    assert ssvm.compare(some, none).interval == (-100, -100)
    assert ssvm.compare(none, some).interval == (math.inf, math.inf)
    found = ssvm.compare(one, some)
    assert (found.change, found.interval) == (300, (100, math.inf))
    assert json.loads(command("compare", one, some, "--json").out)["interval"] == [100, None]


def test_the_settings_that_differ_are_listed(command, run):
    a = run("a", [4, 4], "seed: 0\nsolver: {lr: 0.1, scheduler: null}\nfreeze: []")
    b = run("b", [2, 2], "seed: 0\nsolver: {lr: 1.0e-05, scheduler: {gamma: 0.5}}\nfreeze: [x]")
    assert ssvm.compare(ssvm.Run(a, {}), str(b)).settings == {
        "solver.lr": (0.1, 1e-5),
        "solver.scheduler.gamma": (None, 0.5),
        "freeze": ([], ["x"]),
    }
    lines = command("compare", a, b, "--split", "dev").out.splitlines()
    assert lines[2].split() == ["solver.scheduler.gamma", "null", "0.5"]
    assert lines[-2:] == [
        "WER 40.00% to 20.00%: a change of -50.0% (95% interval -50.0 to -50.0) on 2 utterances "
        "(dev)",
        "The better run is the second.",
    ]
    assert "neither run" in command("compare", a, a).out


@pytest.mark.parametrize(
    ("other", "split", "message"),
    [
        ({"errors": [1, 1, 1]}, None, "different utterances: .*a lacks 1 of the 3 .* such as u2"),
        ({"errors": [1]}, None, "different utterances: .*b lacks 1 of the 2 .* such as u1"),
        ({"tokens": 11}, None, "different references, in 2 of 2 utterances"),
        ({"checksum": 2}, None, "different references"),
        ({"metric": "per"}, None, "a has a WER and .*b a PER"),
        ({"splits": ["dev"]}, "test", "cannot compare 'test'.*b on dev"),
        ({"splits": []}, None, "b: the run has neither a dev set nor a test set"),
    ],
)
def test_what_cannot_be_compared_is_refused(run, other, split, message):
    with pytest.raises(InputError, match=message):
        ssvm.compare(run("a", [1, 2], checksum=1), run("b", **{"errors": [1, 1]} | other), split)


def test_without_checksums_the_corpus_record_tells_of_changed_references(run):
    a, b = run("a", [1], checksum=1), run("b", [2], splits=["dev"])
    assert ssvm.compare(a, b).split == "dev"
    for folder in (a, b):
        (folder / "corpus.json").write_text(
            json.dumps({"utterances": {"u0": {"labels": folder.name}}})
        )
    with pytest.raises(InputError, match="different references"):
        ssvm.compare(a, b)


@pytest.mark.parametrize("name", ["errors.json", "metrics.json", "config.yaml"])
def test_a_damaged_or_unfinished_run_is_named(command, run, name):
    a, b = run("a", [1]), run("b", [1])
    for text in ("[1]", "{"):
        (b / name).write_text(text)
        assert command("compare", a, b, status=1).err == f"ssvm: error: {b / name}: is damaged\n"
    (b / name).unlink()
    assert name in command("compare", a, b, status=1).err


def test_runs_and_reports_compare_with_each_other(word_run, corpus, tmp_path):
    report = ssvm.evaluate(word_run, corpus, "dev")
    found = ssvm.compare(word_run, report)
    assert (found.change, found.split, found.settings) == (0, "dev", {})
    assert found.rates == (report.metrics["wer"],) * 2
    edited = shutil.copytree(corpus, tmp_path / "edited")
    (edited / "dev/dev_speaker0/u2.txt").write_text("four quite other words")
    for given in (word_run, report):
        with pytest.raises(InputError, match="references, in 1 of 4 .* dev/dev_speaker0/u2"):
            ssvm.compare(given, ssvm.evaluate(word_run, edited, "dev"))
    with pytest.raises(InputError, match="no split has the errors of both"):
        ssvm.compare(report, ssvm.evaluate(word_run, corpus))
    with pytest.raises(TypeError, match="not WordRecognizer"):
        ssvm.compare(report, ssvm.load(word_run))
