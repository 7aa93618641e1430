"""scripts/examples/dependencies.py: its reader, and the whole of it on a tiny encoder."""

import gzip

import dependencies
import pytest


def line(number, word, head):
    return f"{number}\t{word}\t_\t_\t_\t_\t{head}\t_\t_\t_\n"


ROWS = [("1-2", "sangit", "_"), (1, "sang", 0), (2, "it", 1), ("2.1", "sang", "_"), (3, "#", 1)]
TEXT = f"# sent_id = 1\n{''.join(line(*x) for x in ROWS)}\n{line(1, 'it', 2)}{line(2, 'sang', 0)}\n"


def test_ranges_and_empty_nodes_are_no_words(tmp_path):
    (tmp_path / "dev.conllu.gz").write_bytes(gzip.compress(TEXT.replace("\n", "\r\n").encode()))
    words, heads = dependencies.read(tmp_path, "dev")
    assert (words, heads) == ([["sang", "it", "#"], ["it", "sang"]], [[0, 1, 1], [2, 0]])


def test_a_bad_file_is_named(tmp_path):
    with pytest.raises(SystemExit, match=r"has no dev\.conllu"):
        dependencies.read(tmp_path, "dev")
    (tmp_path / "dev.conllu").write_text(line(1, "a", 0) + line(2, "b", "_"))
    with pytest.raises(SystemExit, match="line 2"):
        dependencies.read(tmp_path, "dev")


def test_it_learns_a_tiny_treebank(tmp_path, capsys):
    transformers = pytest.importorskip("transformers")
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "sang", "it"]
    (tmp_path / "vocab.txt").write_text("\n".join(pieces))
    sizes = {"dim": 16, "hidden_dim": 8, "n_heads": 1, "n_layers": 2}
    transformers.DistilBertModel(
        transformers.DistilBertConfig(vocab_size=7, **sizes)
    ).save_pretrained(tmp_path)
    for name in ("train", "dev", "test"):
        (tmp_path / f"{name}.conllu").write_text(TEXT * 4)
    dependencies.main([str(tmp_path), "--encoder", str(tmp_path), "--epochs=6"])
    assert capsys.readouterr().out.count("| 100.0 | 100.0 |") == 3
