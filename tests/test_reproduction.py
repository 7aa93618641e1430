"""What `scripts/reproduce` runs, and the tables that it writes."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import yaml
from hydra import compose, initialize_config_dir
from reproduction.__main__ import TABLES, main
from reproduction.report import compare, to_markdown, verdict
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
    assert {x for row in rows for x in row["run"].partition("/")[0].split("|")} == set(spec["runs"])
    for table in spec["tables"]:
        against = {x for row in table["rows"] for x in row.get("against", "").split()}
        assert against <= {row["run"] for row in table["rows"]}


def test_intervals_agree_with_scipy():
    random = np.random.default_rng(0)
    others = random.poisson(random.gamma(2, 2, 300))
    counts = random.binomial(others, 0.8)

    def change(x, y, axis=-1):
        return 100 * (x.sum(axis) / y.sum(axis) - 1)

    peer = scipy.stats.bootstrap(
        (counts, others), change, paired=True, method="percentile", random_state=0
    )
    wanted = change(counts, others), *peer.confidence_interval
    assert compare(counts, others) == pytest.approx(wanted, abs=0.3)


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


def test_a_missing_corpus_is_named(tmp_path, capsys):
    assert main(["keshet_phones", f"--data={tmp_path}", f"--out={tmp_path}", "--jobs=1"]) == 1
    assert f"{tmp_path}/arctic" in capsys.readouterr().err
