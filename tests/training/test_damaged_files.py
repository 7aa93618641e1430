"""What a run keeps in the cache is made again if damaged. A run's own files are named."""

import pytest
import torch
from second_passes import equipped

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.errors import InputError
from ssvm_torch.training.data.evidence import run_first_pass
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.run.corpus_record import CorpusRecord
from ssvm_torch.training.run.folder import finished_metrics
from ssvm_torch.training.run.resuming import saved_settings


def test_damaged_evidence_and_conditions_are_made_again(word_run, corpus, tmp_path, caplog):
    first = ssvm.load(word_run).requires_grad_(False)
    first.set_adaptation({"_target_": "ssvm_torch.adaptation.Mllr", "rounds": 1})
    model, _ = equipped(first, "LatticeRescorer")
    utterances = read_corpus(corpus)["test"][:2]

    def evidence():
        examples = Examples(
            utterances, CachedFeatures(utterances, model.front_end, {}, tmp_path), 2
        )
        run_first_pass(model, examples, training=False)
        return {i: x.to_tensors() for i, x in examples.evidence.items()}

    right = evidence()
    files = {x: x.stat().st_ino for x in tmp_path.glob("*.evidence/*")}
    assert len(files) == len(right) == 2
    evidence()
    assert files == {x: x.stat().st_ino for x in files}
    for path in files:
        path.write_bytes(b"\x55" * 8 + path.read_bytes()[8:])
    torch.testing.assert_close(evidence(), right, rtol=0, atol=0)
    assert all(f"{x} in the cache is damaged" in caplog.text for x in files)


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("metrics.json", finished_metrics),
        ("corpus.json", CorpusRecord({}, {}).check_against),
        ("config.yaml", saved_settings),
    ],
)
def test_a_file_that_nests_too_deep_is_named(tmp_path, name, read):
    (tmp_path / name).write_text('{"a": ' + "[" * 2000 + "]" * 2000 + "}")
    with pytest.raises(InputError, match=f"{name}: .*damaged"):
        read(tmp_path)
