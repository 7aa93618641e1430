"""What `scripts/reproduce` runs, and the tables that it writes."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from hydra import compose, initialize_config_dir
from reproduction.__main__ import TABLES, main
from reproduction.mnist import write_mnist
from reproduction.report import to_markdown, verdict
from reproduction.runs import commands, train_all
from reproduction.seen_speakers import write_seen_speakers

from ssvm_torch.cli.train import CONFIGS
from ssvm_torch.corpora import read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.training.settings import check_settings


@pytest.mark.parametrize("path", sorted(TABLES.glob("*.yaml")), ids=lambda x: x.stem)
def test_every_table_names_runs_that_compose(path):
    spec = yaml.safe_load(path.read_text("utf-8"))
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        for overrides, _ in commands(spec, Path("/data"), Path("/out"), ["seed=3"]).values():
            assert check_settings(compose("train", overrides)).seed == 3
    rows = [row for table in spec["tables"] for row in table["rows"]]
    shown = {x for row in rows for x in row["run"].partition("/")[0].split("|")}
    parents = {x for _, x in commands(spec, Path(), Path(), []).values() if x}
    assert shown | parents == set(spec["runs"])
    for table in spec["tables"]:
        against = {x for row in table["rows"] for x in row.get("against", "").split()}
        assert against <= {row["run"] for row in table["rows"]}


def test_an_ordering_holds_only_outside_the_interval():
    cases = [(-9, -1, -5), (1, 9, 5), (-9, 1, -5), (1, 9, -5), (-9, -1, 5)]
    assert [verdict(*x).strip("*") for x in cases] == [
        "holds", "holds", "not shown", "reversed", "reversed",
    ]  # fmt: skip


def test_a_table_shows_what_its_runs_measured(corpus, tmp_path):
    once = "model.scorer.components=1 trainer.max_epochs=0"
    rows = [
        {"title": "EM", "run": "first", "paper": [40]},
        {"title": "again", "run": "second", "against": "first", "paper": [30]},
    ]
    spec = {
        "common": f"data.root={{data}} {once}",
        "runs": {"second": "init_from=first", "first": ""},
        "tables": [{"title": "T", "columns": [{"title": "F", "measure": "frames"}], "rows": rows}],
    }
    (tmp_path / "tones").symlink_to(corpus)
    train_all(spec, tmp_path / "tones", folder := tmp_path / "out", [], 2)
    lines = to_markdown(spec, folder).splitlines()
    measured = json.loads((folder / "first/metrics.json").read_text())["test/fer"]
    assert lines[4].startswith(f"| EM | {measured:.1f} [40] |")
    assert "| -25.0 |" in lines[5]

    stamp = (folder / "second/metrics.json").stat().st_mtime_ns
    train_all(spec, tmp_path / "tones", folder, [], 2)
    with pytest.raises(InputError, match="first: was run with other settings"):
        train_all(spec, tmp_path / "tones", folder, ["seed=1"], 2)
    assert (folder / "second/metrics.json").stat().st_mtime_ns == stamp


def test_seen_speakers_share_no_recording_between_splits(real_data, tmp_path):
    write_seen_speakers(real_data / "fsdd", manifest := tmp_path / "digits.csv")
    corpus = read_corpus(manifest)
    assert len({u.audio for u in corpus.utterances}) == 3000
    for split, size in {"train": 1800, "dev": 600, "test": 600}.items():
        assert (len(corpus[split]), len({u.speaker for u in corpus[split]})) == (size, 6)


def test_a_row_can_be_the_best_of_several_runs_on_dev(tmp_path):
    for name, (C, dev, test) in {"a": (0.1, 3, 1), "b": (0.02, 2, 5)}.items():
        (tmp_path / name).mkdir()
        counts = {
            k: {"u": {"deletions": x, "tokens": 10}} for k, x in (("dev", dev), ("test", test))
        }
        (tmp_path / name / "errors.json").write_text(json.dumps(counts))
        (tmp_path / name / "config.yaml").write_text(f"solver: {{C: {C}}}")
    table = {"title": "T", "columns": [{"title": "D", "split": "dev"}, {"title": "E"}]}
    table["rows"] = [{"title": "C = {solver.C}", "run": "a|b"}]
    assert "| C = 0.02 | 20.0 | 50.0 |" in to_markdown({"tables": [table]}, tmp_path)


def test_a_given_first_pass_replaces_only_the_start_of_a_chain():
    spec = {"common": "", "runs": {"first": "", "second": "init_from=first"}}
    assert commands(spec, Path("/d"), Path("/out"), ["init_from=mine"]) == {
        "first": (["init_from=mine"], None),
        "second": (["init_from=/out/first"], "first"),
    }


def test_mnist_is_read_from_its_idx_files(tmp_path):
    for part, count in ("train", 4), ("t10k", 3):
        for kind, shape in ("images-idx3", (count, 28, 28)), ("labels-idx1", (count,)):
            head = bytes([0, 0, 8, len(shape)]) + np.array(shape, ">u4").tobytes()
            body = (np.arange(np.prod(shape)) % 10).astype(np.uint8).tobytes()
            (last := tmp_path / f"{part}-{kind}-ubyte.gz").write_bytes(gzip.compress(head + body))
    write_mnist(tmp_path, tmp_path / "mnist.npz")
    found = [(u.speaker[4:], *u.labels) for u in read_corpus(tmp_path / "mnist.npz").utterances]
    assert found == list(zip(["train"] * 2 + ["dev"] * 2 + ["test"] * 3, "0123012", strict=True))
    last.write_bytes(gzip.compress(head + body[:-1]))
    with pytest.raises(InputError, match="t10k-labels-idx1-ubyte.gz: is not a whole"):
        write_mnist(tmp_path, tmp_path / "again.npz")


def test_a_missing_corpus_is_named(tmp_path, capsys):
    assert main(["keshet_phones", f"--data={tmp_path}", f"--out={tmp_path}", "--jobs=1"]) == 1
    assert f"{tmp_path}/arctic" in capsys.readouterr().err
