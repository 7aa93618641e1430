"""The models and unfinished runs that releases have stored. Never rewrite one.

scripts/build/record_release.py makes those in releases/.
"""

import json
import shutil

import numpy as np
import pytest
import release_runs
import speech
import torch
from places import TESTS

import ssvm_torch as ssvm

RELEASES = {
    x.parent: json.loads(x.read_bytes()) for x in sorted(TESTS.glob("releases/*/expected.json"))
}


def recorded(section):
    """The release's folder, and each name in a section of its record with what stands under it."""
    cases = [
        pytest.param(release, name, wanted, id=f"{release.name}/{name}")
        for release, record in RELEASES.items()
        for name, wanted in record[section].items()
    ]
    return pytest.mark.parametrize(("release", "name", "wanted"), cases)


@pytest.mark.parametrize(
    "folder", sorted(TESTS.glob("models/*/*/")), ids=lambda x: f"{x.parent.name}/{x.name}"
)
def test_stored_models_of_every_format_still_work(folder):
    """From the synthetic corpus, with noise on the weights of second passes."""
    model = ssvm.load(folder, trusted=folder.name == "own_modules")
    wanted = json.loads((folder.parent / "expected.json").read_bytes())[folder.name]
    samples, _ = speech.say(release_runs.PHONES, np.random.default_rng(5))
    result = model.transcribe(samples)
    assert result == wanted["text"]
    if "score" in wanted:  # a second pass's
        assert result.score == pytest.approx(wanted["score"], rel=1e-3)
    features = model.front_end(torch.as_tensor(samples).float())
    scores, lengths = model(features[None]), torch.tensor([len(features)])
    assert model.space(scores, lengths).log_partition().item() == pytest.approx(
        wanted["log_partition"], rel=1e-3
    )


def assert_same(found, wanted):
    assert found == wanted | {"score": wanted["score"] and pytest.approx(wanted["score"], abs=0.02)}


@recorded("models")
def test_a_releases_model_gives_what_it_gave(release, name, wanted):
    found = release_runs.outputs(release / "models" / name)
    for call, results in wanted["outputs"].items():
        pairs = (
            zip(found[call], results, strict=True) if call == "nbest" else [(found[call], results)]
        )
        for pair in pairs:
            assert_same(*pair)
    model = ssvm.load(release / "models" / name)
    assert [x for x in wanted["attributes"] if not hasattr(model, x)] == []


@recorded("fields")
def test_the_commands_write_the_fields_that_they_wrote(release, name, wanted, corpus, tmp_path):
    found = release_runs.fields(release / "models" / name, corpus, tmp_path)
    assert [(x, key) for x in wanted for key in wanted[x] if key not in found[x]] == []


@recorded("unfinished")
@pytest.mark.quick
def test_a_releases_unfinished_run_ends_with_its_metrics(
    release, name, wanted, command, corpus, lexicon, tmp_path
):
    run = shutil.copytree(release / "unfinished" / name, tmp_path / "run")
    paths = [f"run_dir={run}", f"data.root={corpus}"]
    if name.startswith("words"):
        paths.append(f"data.lexicon={lexicon}")
    had_checkpoint = (run / "checkpoints").exists()
    assert ("Resuming from" in command("train", *paths, "resume=true").err) == had_checkpoint
    metrics = json.loads((run / "metrics.json").read_bytes())
    assert wanted.keys() <= metrics.keys()
    for key in wanted:
        # Another processor rounds in another way. One word of dev or test is 6.25%.
        tolerance = {"rel": 0.2} if key.startswith("train/") else {"abs": 6.3}
        assert metrics[key] == pytest.approx(wanted[key], **tolerance), key
