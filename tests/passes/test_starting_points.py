"""What a second pass takes from an earlier one, and what it leaves to the first pass."""

import pytest
import torch
from second_passes import cases, equipped

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus


def test_a_rescorer_takes_only_the_language_weight_from_another_unit(first_pass):
    words, phones = (equipped(first_pass, "LatticeRescorer", unit=x)[1] for x in ("word", "phone"))
    words.weights.data.normal_()
    words.language_weight.data.fill_(0.7)
    phones.take_over(words)
    assert phones.language_weight.item() == pytest.approx(0.7)
    assert torch.equal(phones.weights, torch.eye(len(phones.names)))


def test_a_trained_aligner_decodes_as_an_untrained_model(phone_run, corpus):
    first = ssvm.load(phone_run).requires_grad_(False)
    first.insertion_penalty.fill_(1)
    model, aligner = equipped(first, "SecondOrderModel", task="align", max_duration=6)
    plain = equipped(first, "SecondOrderModel", beam=20, max_active=600)[1]
    batch = cases(model, read_corpus(corpus)["test"][:2])
    aligner.prepare(model, [x.evidence for x in batch])
    aligner.weights.data.normal_()
    aligner.ngrams.weights.data.normal_()
    for case in batch:
        wanted = plain.decode(model, case)
        assert wanted is not None and aligner.decode(model, case) == wanted
