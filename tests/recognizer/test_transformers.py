"""Models in the files of transformers: opening them, from a folder or the hub, and exporting."""

import json
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
import soundfile
import torch
from hub_models import KINDS, LETTERS, their_logits, write_ctc_model, write_whisper
from safetensors.torch import load_file
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError

transformers = pytest.importorskip("transformers")
hub = pytest.importorskip("huggingface_hub")
pytest.importorskip("huggingface_hub.errors")

CLOSE = {"atol": 1e-4, "rtol": 1e-4}


@pytest.fixture
def samples():
    return 0.05 + 0.1 * torch.randn(9700)


def their_text(folder, logits):
    return transformers.AutoTokenizer.from_pretrained(folder).decode(logits.argmax(1))


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_comes_in_is_saved_and_goes_out_with_the_same_logits(kind, tmp_path):
    samples = 0.05 + 0.1 * torch.randn(9900)
    folder = write_ctc_model(tmp_path / "theirs", kind, normalize=kind != "wavlm")
    wanted = their_logits(folder, samples)
    text = their_text(folder, wanted)
    ssvm.load(folder).save(tmp_path / "ours")
    shutil.rmtree(folder)
    model = ssvm.load(tmp_path / "ours")
    assert_close(model.logits(samples), wanted, **CLOSE)
    assert model.transcribe(samples) == ""  # they are noise
    model.detect_speech = False
    assert model.transcribe(samples).split() == text.split() != []
    out = ssvm.export(model, tmp_path / "out")
    assert_close(their_logits(out, samples), wanted, **CLOSE)
    assert their_text(out, wanted) == text
    assert ssvm.load(out).labels == LETTERS


def test_an_exported_model_works_in_a_pipeline(wav2vec2, tmp_path, command, samples):
    assert (
        "Wrote"
        in command("export", wav2vec2, "--format", "transformers", "--out", tmp_path / "x").out
    )
    pipeline = transformers.pipeline(
        "automatic-speech-recognition",
        tmp_path / "x",
        device="cpu",
        model_kwargs={"use_kernels": False},
    )
    model = ssvm.load(wav2vec2)
    model.detect_speech = False
    assert pipeline(samples.numpy())["text"].split() == model.transcribe(samples).split()
    assert "already exists" in command("export", wav2vec2, "--out", tmp_path / "x", status=1).err


def test_what_transformers_has_no_class_for(phone_run, ctc_run, command, tmp_path):
    for run, what in (phone_run, "a model that is not CTC"), (ctc_run, "an encoder that is not"):
        error = command("export", run, "--out", tmp_path / "x", status=1).err
        assert f"transformers has no class for {what}" in error
    assert not list(tmp_path.iterdir())


def edited(wav2vec2, tmp_path, **files):
    folder = shutil.copytree(wav2vec2, tmp_path / "model")
    for name, change in files.items():
        path = folder / f"{name}.json"
        path.write_text(json.dumps(change(json.loads(path.read_text()))))
    return folder


def test_pickled_weights_are_read_but_never_run(wav2vec2, tmp_path, samples):
    folder = edited(wav2vec2, tmp_path)
    (folder / "model.safetensors").unlink()
    torch.save(load_file(wav2vec2 / "model.safetensors"), folder / "pytorch_model.bin")
    assert_close(ssvm.load(folder).logits(samples), their_logits(wav2vec2, samples), **CLOSE)

    class Call:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"x": Call()}, folder / "pytorch_model.bin")
    with pytest.raises(InputError, match="its weights cannot be read"):
        ssvm.load(folder)
    assert not (tmp_path / "ran").exists()


def test_the_forms_of_a_tokenizer(wav2vec2, tmp_path):
    swapped = {"<pad>": 3, "<unk>": 0}
    folder = edited(
        wav2vec2,
        tmp_path,
        vocab=lambda x: {"deu": {"x": 0}, "fra": x | swapped},
        tokenizer_config=lambda x: {"target_lang": "fra", "do_lower_case": True},
    )
    model = ssvm.load(folder)
    assert (model.blank, model.labels[:6]) == (3, ["<unk>", "<s>", "</s>", "<pad>", "|", "e"])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda x: (x / "vocab.json").unlink(), "it has no vocab.json"),
        (lambda x: (x / "vocab.json").write_text("[1"), "vocab.json is damaged"),
        (lambda x: (x / "model.safetensors").unlink(), "its weights cannot be read"),
        (lambda x: (x / "model.safetensors").write_text("version 1"), "weights cannot be read"),
        (lambda x: (x / "config.json").write_text('{"model_type": "bert"}'), "its type is bert"),
        (write_whisper, "no CTC head.* `ssvm train init_from=.*model data.root=my-corpus`"),
    ],
)
def test_a_folder_that_is_no_ctc_model(wav2vec2, tmp_path, damage, message):
    damage(folder := edited(wav2vec2, tmp_path))
    with pytest.raises(InputError, match=message) as caught:
        ssvm.load(folder)
    assert str(caught.value).count(f"{folder}: ") == 1 and "\n" not in str(caught.value)


@pytest.fixture
def on_hub(monkeypatch, tmp_path):
    """A stand-in for the hub's client, which serves the folders that are put into this dict."""
    folders = {}

    def download(repository, revision, allow_patterns, ignore_patterns):
        if isinstance(source := folders[repository, revision], Exception):
            raise source
        (cache := tmp_path / "cache" / repository).mkdir(parents=True, exist_ok=True)
        for file in (x for pattern in allow_patterns for x in source.glob(pattern)):
            shutil.copy(file, cache)
        return str(cache)

    monkeypatch.setattr(hub, "snapshot_download", download)
    return folders


def test_a_name_on_the_hub_holds_either_kind_of_files(
    on_hub, wav2vec2, word_run, corpus, command, tmp_path
):
    theirs = edited(wav2vec2, tmp_path)
    (theirs / "modeling.py").write_text("")
    (theirs / "pytorch_model.bin").write_text("")
    on_hub["them/ctc", "v2"] = theirs
    on_hub["us/words", None] = word_run / "model"
    for name, folder in ("hf:them/ctc@v2", wav2vec2), ("hf:us/words", word_run):
        assert command("eval", name, corpus).out == command("eval", folder, corpus).out
    assert {x.suffix for x in (tmp_path / "cache/them/ctc").iterdir()} == {".json", ".safetensors"}
    assert ssvm.load("hf:them/ctc@v2").config["features"]["name"] == "hf:them/ctc@v2"


def test_fine_tuning_from_the_hub(on_hub, wav2vec2, train, tmp_path):
    on_hub["them/ctc", None] = wav2vec2
    assert "baseline/test/wer" in train("init_from=hf:them/ctc", "trainer.max_epochs=1")
    settings = (tmp_path / "run/config.yaml").read_text()
    assert "init_from: hf:them/ctc\n" in settings and "experiment: ctc_adapt\n" in settings
    on_hub.clear()
    assert ssvm.load(tmp_path / "run").labels == [*LETTERS, "É"]


def refusal(kind, status):
    error = kind.__new__(kind)
    error.response = SimpleNamespace(status_code=status)
    return error


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (refusal(hub.errors.RepositoryNotFoundError, 404), "the hub has no model of that name"),
        (refusal(hub.errors.GatedRepoError, 403), "its owner restricts it"),
        (refusal(hub.errors.HfHubHTTPError, 503), "the hub has refused it, with HTTP status 503"),
        (hub.errors.LocalEntryNotFoundError("offline"), "the hub cannot be reached"),
        (RuntimeError("cut\nshort"), "its download has failed: RuntimeError: cut short"),
        (hub.errors.HFValidationError(), "that is no name on the hub"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
@pytest.mark.parametrize("arguments", ["decode hf:a/b x.wav", "train init_from=hf:a/b"])
def test_each_failure_of_the_hub_has_one_message(on_hub, command, error, message, arguments):
    on_hub["a/b", None] = error
    printed = command(*arguments.split(), status=1).err
    assert printed.startswith(f"ssvm: error: hf:a/b: {message}") and printed.count("\n") == 1


def test_the_real_client_without_a_network(tmp_path):
    """In a new process, where nothing has imported the client's submodules yet."""
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path)}
    arguments = [sys.executable, "-m", "ssvm_torch", "decode", "hf:a/b", "x.wav"]
    done = subprocess.run(arguments, env=offline, capture_output=True, text=True)
    problem = "the hub cannot be reached, and the model is not in the local cache"
    assert (done.returncode, done.stderr) == (1, f"ssvm: error: hf:a/b: {problem}\n")


def test_only_the_prefix_goes_to_the_hub(on_hub, command):
    assert "for one on the hub, write hf:a/b" in command("decode", "a/b", "x.wav", status=1).err


def test_without_the_extra(wav2vec2, command, monkeypatch, corpus, tmp_path):
    for package in "transformers", "huggingface_hub":
        monkeypatch.setitem(sys.modules, package, None)
    advice = 'pip install "ssvm-torch[pretrained]"'
    for name in wav2vec2, "hf:a/b":
        assert advice in command("decode", name, "x.wav", status=1).err
    run = f"data.root={corpus}", f"run_dir={tmp_path / 'run'}"
    error = command("train", "experiment=ctc", *run, status=1).err.splitlines()[-1]
    assert advice in error and "experiment=ctc_scratch" in error


def test_wav2vec2_base_says_what_it_says_in_transformers(real_data):
    name = "facebook/wav2vec2-base-960h"
    try:
        model = ssvm.load(f"hf:{name}")
    except InputError as error:
        if "hub" not in str(error):
            raise
        pytest.skip(str(error))
    for path in sorted((real_data / "arctic/test").rglob("*.flac"))[:2]:
        wanted = their_logits(name, torch.from_numpy(soundfile.read(path, dtype="float32")[0]))
        assert_close(model.logits(path), wanted, atol=2e-3, rtol=0)
        assert model.transcribe(path) == their_text(name, wanted)
