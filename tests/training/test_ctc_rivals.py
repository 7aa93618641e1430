"""experiment=ctc_discriminative: a CTC run that goes on against an n-gram of its tokens."""

import json

import pytest
import speech
import torch
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.training.modules.token_rivals import TokenRivalsModule

QUICK = [
    "experiment=ctc_discriminative",
    "trainer.max_epochs=1",
    "tuning.lm_weights=[]",
    "tuning.word_bonuses=[]",
    "tuning.spelling_penalties=[]",
]


@pytest.mark.parametrize("criterion", ["cml", "softmax_margin", "mbr"])
def test_the_loss_is_that_of_the_manual(train, ctc_run, corpus, monkeypatch, criterion):
    texts = [x.read_text().lower().split() for x in corpus.glob("train/*/*.txt")]
    labels = ssvm.load(ctc_run).labels
    spelt = [[labels.index(x) for x in "|".join(words)] for words in texts]
    rivals = ssvm.TokenNgram.estimate(spelt, len(labels), order=2, weight=0.5)
    steps, own = [], TokenRivalsModule._apply_criterion

    def checked(self, space, reference):
        losses = own(self, space, reference)
        logits = space.marginals().clamp_min(1e-30).log().detach()
        wanted = [
            ssvm.cml_loss(ssvm.Ctc(logits, space.lengths, rivals=x), reference, reduction="none")
            for x in (rivals, None)
        ]
        if criterion != "cml":
            weighted = ssvm.Ctc(logits, space.lengths, rivals=rivals)
            cost = ssvm.EditCost(4, separator=labels.index("|"))
            loss = getattr(ssvm, f"{criterion}_loss")
            wanted[0] += loss(weighted, reference, reduction="none", cost=cost)
        steps.append((losses.detach(), wanted[0] + 0.3 * wanted[1]))
        return losses

    monkeypatch.setattr(TokenRivalsModule, "_apply_criterion", checked)
    settings = "rivals.order=2", "rivals.weight=0.5", "rivals.ctc_weight=0.3"
    train(
        f"init_from={ctc_run}",
        *QUICK,
        *settings,
        "trainer.precision=32-true",
        f"criterion={criterion}",
    )
    assert steps
    for found, wanted in steps:
        assert_close(found, wanted, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("falls_back", [True, False])
def test_a_run_that_does_harm_keeps_its_start(train, ctc_run, corpus, tmp_path, falls_back):
    harm = "solver.lr=1", "data.batch_size=4", f"tuning.fall_back={falls_back}"
    metrics = train(f"init_from={ctc_run}", *QUICK, *harm)
    old, new = ssvm.load(ctc_run), ssvm.load(tmp_path / "run")
    same = all(map(torch.equal, old.parameters(), new.parameters()))
    assert same == falls_back == (metrics["dev/cer"] == metrics["baseline/dev/cer"])
    assert (metrics.get("change/test/wer") == 0) == falls_back
    assert ssvm.evaluate(new, corpus).metrics["cer"] == metrics["test/cer"]
    old.beam = new.beam = 1
    for model, name in (old, "baseline/greedy/test/cer"), (new, "greedy/test/cer"):
        assert ssvm.evaluate(model, corpus).metrics["cer"] == metrics[name]


def test_without_init_from_plain_ctc_comes_first(train, tmp_path):
    scratch = "features=log_mel", "model=ctc_tdnn", "initialize.normalization=true"
    start = "ctc_start.epochs=4", "ctc_start.lr=0.01", "tuning.fall_back=false"
    metrics = train(*scratch, *speech.SMALL_CTC[1:-3], *start, *QUICK)
    first = tmp_path / "run/ctc_start"
    assert (
        json.loads((first / "metrics.json").read_text())["dev/cer"] == metrics["baseline/dev/cer"]
    )
    compared = ssvm.compare(first, tmp_path / "run")
    found = [metrics[f"change/test/wer{x}"] for x in ("", "_low", "_high")]
    assert found == pytest.approx([compared.change, *compared.interval])


@pytest.mark.parametrize("setting", ["rivals.graph=tokens", "ctc_start.epochs=1"])
def test_only_a_ctc_model_takes_them(command, corpus, tmp_path, setting):
    run = f"data.root={corpus}", f"run_dir={tmp_path / 'run'}"
    error = command("train", setting, *run, status=1).err
    assert setting.partition("=")[0] in error and "CTC model" in error
