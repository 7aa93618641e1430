"""The part-of-speech example, on a language of a few words."""

import itertools

import pytest
from examples import part_of_speech


@pytest.fixture
def data(tmp_path):
    nouns = {"train": ["dog", "cat", "bird"], "dev": ["cat"], "test": ["unseen"]}
    for name, own in nouns.items():
        lines = (
            f"{a}\tDET\n{noun}\tNOUN\n{verb}\tVERB\n"
            for a, noun, verb in itertools.product(["the", "a"], own, ["runs", "sings"])
        )
        (tmp_path / f"{name}.tsv").write_text("\n".join(lines), "utf-8")
    return tmp_path


def test_every_way_of_training_learns_the_tags(data, capsys):
    part_of_speech.main([str(data), "--frank-wolfe"])
    _, *rows, tested = capsys.readouterr().out.splitlines()
    assert [x.split()[-3] for x in rows] == ["100.00"] * 4
    assert tested == "Test accuracy of hinge: 100.00"


def test_a_line_without_a_tag_is_named(data, capsys):
    (data / "dev.tsv").write_text("the\tDET\ncat\n", "utf-8")
    with pytest.raises(SystemExit):
        part_of_speech.main([str(data)])
    assert "dev.tsv:2: expected a word, a tab and a tag" in capsys.readouterr().err
