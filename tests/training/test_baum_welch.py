"""Runs in which extended Baum-Welch takes the solver's place."""

import pytest
import torch
from torch.testing import assert_close

import ssvm_torch as ssvm

MARGIN = ["experiment=words_gmm_margin", "rivals.graph=phones", "baum_welch.use=true"]
MARGIN += ["criterion.margin=5", "tuning.scales=[]", "tuning.penalties=[]", "em.iterations=1"]


@pytest.fixture
def means(command, corpus, word_run, tmp_path):
    def run(name, *overrides):
        paths = f"data.root={corpus}", f"init_from={word_run}", f"run_dir={tmp_path / name}"
        command("train", *MARGIN, *paths, *overrides)
        return ssvm.load(tmp_path / name).scorer.moments()[1]

    return run


def test_an_epoch_is_one_update_whatever_its_batches_and_rates(means):
    whole = means("whole", "trainer.max_epochs=1")
    assert_close(
        means("small", "trainer.max_epochs=1", "rivals.batch_size=3", "solver.lr=9"),
        whole,
        atol=1e-4,
        rtol=0,
    )
    assert (whole - means("start", "trainer.max_epochs=0")).abs().max() > 0.01


def test_an_epoch_that_is_cut_short_still_updates(means):
    short = "trainer.max_epochs=1", "rivals.batch_size=3"
    cut = means("cut", *short, "+trainer.max_steps=2")
    assert torch.equal(cut, means("limited", *short, "+trainer.limit_train_batches=2"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("rivals.graph=words", "baum_welch.use=true needs rivals.graph=phones"),
        ("frame_loss.weight=1", "baum_welch.use=true takes no frame_loss"),
        ("baum_welch.use=maybe", "baum_welch.use must be true, false or auto"),
    ],
)
def test_what_it_cannot_do_is_named(command, corpus, word_run, tmp_path, setting, message):
    paths = f"data.root={corpus}", f"init_from={word_run}", f"run_dir={tmp_path}"
    assert message in command("train", *MARGIN, *paths, setting, status=1).err
