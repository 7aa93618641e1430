"""scripts/examples/entities.py: its scorer, and the whole of it on a tiny encoder."""

import pytest
import torch
from examples import entities

TEXT = "ada\tB-PER\nlovelaces\tI-PER\nsang\tO\n\t\nhttp://x.y/z\tO\n\u200b\tO\nsang\tB-LOC\n\n"


def test_scores_of_whole_entities():
    wanted = ["B-A I-A O B-B", "B-A B-A O", "O B-B I-B", "B-A I-A"]
    found = ["B-A I-A O B-A", "B-A I-A O", "O I-B I-B", "B-A I-B"]
    # 6 entities and 6 claims. The first of sentence 1 and the one of sentence 3 are right.
    score = entities.score(*([x.split() for x in rows] for rows in (wanted, found)))
    assert score == entities.Score(200 / 6, 200 / 6, 200 / 6, illegal=2)
    score = entities.score([["B-A", "B-A", "B-B", "B-B"]], [["B-A", "O", "O", "O"]])
    assert score == entities.Score(100, 25, 40, illegal=0)


def test_the_real_data_have_their_sizes(real_data):
    if not (real_data / "wnut17").is_dir():
        pytest.skip("SSVM_TEST_DATA has no wnut17")
    words, tags = entities.read(real_data / "wnut17/test.conll")
    assert (len(words), sum(len(entities.spans(x)) for x in tags)) == (1287, 1079)


def test_a_bad_line_is_named(tmp_path):
    (tmp_path / "x").write_text("a\tO\nb\n")
    with pytest.raises(SystemExit, match="line 2"):
        entities.read(tmp_path / "x")


def test_it_learns_a_tiny_corpus(tmp_path, capsys, monkeypatch):
    transformers = pytest.importorskip("transformers")
    pieces = [
        "[PAD]",
        "[UNK]",
        "[CLS]",
        "[SEP]",
        "[MASK]",
        "ada",
        "lovelace",
        "##s",
        "sang",
        "http",
    ]
    (tmp_path / "vocab.txt").write_text("\n".join(pieces))
    config = transformers.DistilBertConfig(
        vocab_size=len(pieces), dim=16, hidden_dim=8, n_heads=1, n_layers=2
    )
    (encoder := transformers.DistilBertModel(config).eval()).save_pretrained(tmp_path)
    for name in ("train", "dev", "test"):
        (tmp_path / f"{name}.conll").write_text(TEXT * (64 if name == "train" else 1), "utf-8")

    [layers] = entities.encode([["lovelaces", "\u200b", "sang"]], str(tmp_path))
    wanted = encoder(torch.tensor([[2, 6, 7, 1, 8, 3]])).last_hidden_state[0, [1, 3, 4]]
    torch.testing.assert_close(layers[:, -1], wanted.half())

    monkeypatch.chdir(tmp_path)
    entities.main([".", "--encoder", str(tmp_path), "--epochs=2", "--cache=cache"])
    rows = capsys.readouterr().out.splitlines()[-3:]
    assert [row.split(" | ")[0] for row in rows] == ["| CML", "| hinge", "| softmax-margin"]
    assert all(row.endswith("| 100.0 | 0 |") for row in rows)
