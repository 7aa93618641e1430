"""Tiny models and unfinished runs of the installed release, on the tests' synthetic corpus."""

import contextlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import speech
import torch
from release_interface import PACKAGE, printed

import ssvm_torch as ssvm

SMALL = "features.num_coefficients=6 features.deltas=1 tuning.scales=[] tuning.penalties=[]"
ONCE = "trainer.max_epochs=1"
NETWORK = "model.encoder.channels=12 model.encoder.dilations=[1,1] solver.lr=0.02 data.batch_size=4"
WORDS = "data.lexicon=lexicon em.flat_start_iterations=9 em.iterations=3 augment.speeds=[]"
GAUSSIANS = f"{WORDS} model.scorer.components=1 model.leaves=18"
CHUNKS = "rivals.graph=phones rivals.chunk=0.5 rivals.batch_size=8 frame_loss.epochs=1"
# The first pass makes no errors, so without a wide margin a second one would learn nothing.
SECOND = "second_pass.lattice_beam=20 criterion.margin=100 tuning.fall_back=false"
LATTICES = f"experiment=zhang_lattices {GAUSSIANS} {SECOND}"

MODELS = {
    "phones": f"model.scorer.components=2 model.states_per_label=2 {ONCE}",
    "phones_components": f"experiment=sha_saul model.scorer.components=2 {ONCE}",
    "phones_strided": f"experiment=tdnn {NETWORK} +model.encoder.stride=2 trainer.max_epochs=4",
    "phones_segmental": f"experiment=segmental {NETWORK} trainer.max_epochs=5",
    "phones_nystrom": "model=nystrom model.encoder.1.size=16 solver=one_slack",
    "phones_thresholds": "experiment=keshet_phones model.scorer.gamma=0.05 model.scorer.budget=100 "
    "model.durations.weight=3 solver.average=true",
    "phones_second_order": f"experiment=keshet_aligner tuning.fall_back=false {ONCE}",
    "words": f"experiment=words_gmm_margin {GAUSSIANS} rivals.graph=phones",
    "words_of_letters": f"experiment=words_triphone {GAUSSIANS} data.lexicon=null",
    "words_cmllr": f"experiment=words_gmm {GAUSSIANS} adaptation=cmllr",
    "words_strided": f"experiment=words_margin {WORDS} {NETWORK} {CHUNKS} trainer.max_epochs=4",
    "words_input_mllr": f"experiment=words_margin {WORDS} {NETWORK} {CHUNKS} adaptation=input_mllr "
    "trainer.max_epochs=4",
    "words_lattices_vts": f"{LATTICES} solver.tolerance=0.1",
    "words_classifier_mllr": f"{LATTICES} second_pass=classifier ~second_pass.unit adaptation=mllr",
    "words_segmentations": f"experiment=words_triphone {GAUSSIANS} second_pass=segmentations "
    f"model.context=word solver=n_slack solver.prior=start solver.tolerance=0.5 "
    f"solver.max_rounds=1 criterion.margin=50 tuning.fall_back=false {ONCE}",
    "words_second_order": f"experiment=keshet_words {GAUSSIANS} tuning.fall_back=false {ONCE}",
}
# Each run is killed once it has so many files that match a pattern.
AFTER_AN_EPOCH = ("checkpoints/last.ckpt", 1)
UNFINISHED = {
    "phones": ("data.batch_size=4 trainer.max_epochs=3", *AFTER_AN_EPOCH),
    "phones_one_slack": ("model=plain solver=one_slack solver.steps_per_epoch=5", *AFTER_AN_EPOCH),
    "words_in_em": (f"experiment=words_gmm {GAUSSIANS}", "stages/*.pt", 2),
    "words_strided": (MODELS["words_strided"], *AFTER_AN_EPOCH),
    "words_lattices": (f"{LATTICES} solver=adam trainer.max_epochs=2", *AFTER_AN_EPOCH),
}
TEXT = "bake eb ab"
PHONES = ["sil", *" ".join(speech.WORDS[x] for x in TEXT.split()).split(), "sil"]


def outputs(folder: Path) -> dict[str, Any]:
    """What a model makes of one recording, alone and then after it has heard the speaker."""
    model = ssvm.load(folder)
    samples, other = (speech.say(PHONES, np.random.default_rng(seed))[0] for seed in (5, 6))
    of_words = model.metric == "wer"
    found = {
        "transcribe": _described(model.transcribe(samples)),
        "align": _described(model.align(samples, TEXT if of_words else " ".join(PHONES))),
    }
    with torch.no_grad():
        features = model.front_end(torch.from_numpy(samples).float())
        space = model.space(model(features[None]), torch.tensor([len(features)]))
        found["space"] = {"score": space.log_partition().item()}
    if of_words and model.second_pass is None:
        found["nbest"] = [_described(x) for x in model.nbest(samples, 3)]
    if model.adaptation is not None:
        model.adapt_to([samples, other])
        found["adapted"] = _described(model.transcribe(samples))
    return found


def _described(result: Any) -> dict[str, Any]:
    tiers = {
        tier: [[x.label, round(x.start, 4), round(x.end, 4)] for x in getattr(result, tier) or []]
        for tier in ("words", "phones")
    }
    return {"text": str(result), "score": result.score, **tiers}


def fields(model: Path, corpus: Path, out: Path) -> dict[str, list[str]]:
    """The keys of the commands' JSON, and the columns of report.csv."""
    recording = corpus / "test/test_speaker0/u0.wav"
    printed("align", model, recording.parent, "--format", "json", "--out", out)
    texts = {
        "eval": printed("eval", model, corpus, "--json"),
        "decode": printed("decode", model, recording, "--format", "json"),
        "inspect": printed("inspect", corpus, "--json"),
        "align": (out / "u0.json").read_text("utf-8"),
    }
    found = {name: sorted(set(_keys(json.loads(text)))) for name, text in texts.items()}
    header = (out / "report.csv").read_text("utf-8-sig").splitlines()[0]
    return found | {"report.csv": header.split(",")}


def _keys(tree: Any, prefix: str = "") -> Iterator[str]:
    if isinstance(tree, list):
        for item in tree:
            yield from _keys(item, prefix)
    elif isinstance(tree, dict):
        for key, value in tree.items():
            yield prefix + key
            yield from _keys(value, f"{prefix}{key}.")


def _documented_attributes(folder: Path) -> list[str]:
    """Those that are not members of the class, and so are missing from the public names."""
    model = ssvm.load(folder)
    docstrings = "\n".join(x.__doc__ or "" for x in type(model).__mro__)
    pages = "\n".join(x.read_text("utf-8") for x in PACKAGE.parent.glob("docs/*.md"))
    names = re.findall(r"(?m)^ +(\w+): ", docstrings) + re.findall(r"\bmodel\.(\w+)", pages)
    return sorted({x for x in names if hasattr(model, x) and not hasattr(type(model), x)})


def _train(run: Path, settings: str) -> dict[str, float]:
    printed("train", "data.root=corpus", f"run_dir={run}", *SMALL.split(), *settings.split())
    return json.loads((run / "metrics.json").read_bytes())


class _Killed(BaseException):
    pass


def _train_until(run: Path, settings: str, pattern: str, count: int) -> None:
    save = torch.save

    def save_or_die(*arguments: Any, **options: Any) -> None:
        if len([x for x in run.glob(pattern) if not x.name.startswith(".")]) >= count:
            raise _Killed
        save(*arguments, **options)

    with patch.object(torch, "save", save_or_die), contextlib.suppress(_Killed):
        _train(run, settings)
        raise RuntimeError(f"{run} finished before it was to be killed")
    shutil.rmtree(run / "tensorboard", ignore_errors=True)  # its files name the machine
    for path in run.glob("*.yaml"):
        path.write_text(path.read_text("utf-8").replace(f"{Path.cwd()}/", ""), "utf-8")


def _write(record: Path) -> None:
    corpus = speech.write_corpus(Path("corpus"))
    speech.write_lexicon(Path("lexicon"))
    expected: dict[str, Any] = {"models": {}, "unfinished": {}, "fields": {}}
    for name, settings in MODELS.items():
        metrics = _train(Path("runs", name), settings)
        model = shutil.copytree(f"runs/{name}/model", record / "models" / name)
        expected["models"][name] = {
            "metrics": metrics,
            "attributes": _documented_attributes(model),
            "outputs": outputs(model),
        }
    for name in ("phones", "words"):
        expected["fields"][name] = fields(record / "models" / name, corpus, Path("aligned", name))
    for name, (settings, pattern, count) in UNFINISHED.items():
        _train_until(run := Path("unfinished", name), settings, pattern, count)
        shutil.copytree(run, record / "unfinished" / name)
        printed("train", f"run_dir={run}", "resume=true")
        expected["unfinished"][name] = json.loads((run / "metrics.json").read_bytes())
    (record / "expected.json").write_text(_to_json(expected), "utf-8")


def _to_json(tree: Any) -> str:
    """Indented, with each innermost list on one line."""
    text = json.dumps(tree, indent=1, ensure_ascii=False) + "\n"
    return re.sub(r"\[[^][{}]*\]", lambda x: re.sub(r"\n *", "", x[0].replace(",", ", ")), text)


def record(folder: Path) -> None:
    with (
        tempfile.TemporaryDirectory() as work,
        contextlib.chdir(work),
        patch.dict(os.environ, XDG_CACHE_HOME=work),
    ):
        _write(Path("record"))
        shutil.move("record", folder)
