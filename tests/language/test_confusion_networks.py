"""Confusion networks of random lattices, against a list of all their paths."""

import json
import math
import random

import pytest

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus
from ssvm_torch.formats.mesh import to_mesh
from ssvm_torch.formats.slf import Link


def paths(lattice, node=0):
    if node == len(lattice.times) - 1:
        yield ()
    for link in lattice.links:
        if link.source == node:
            yield from ((link, *rest) for rest in paths(lattice, link.target))


def fits(words, slots):
    """Whether the words can be taken from the slots in order, with none from the rest."""
    if not slots:
        return not words
    own = {x.word for x in slots[0]}
    taken = bool(words) and words[0] in own and fits(words[1:], slots[1:])
    return taken or (None in own and fits(words, slots[1:]))


@pytest.mark.parametrize("seed", range(30))
def test_every_path_survives_and_each_word_keeps_its_expected_count(seed):
    draw = random.Random(seed)
    pairs = [(i, i + 1) for i in range(6)] + [sorted(draw.sample(range(7), 2)) for _ in range(8)]
    links = [Link(a, b, draw.choice(["a", "b", "c", None]), draw.gauss(0, 1)) for a, b in pairs]
    lattice = ssvm.WordLattice((0, *sorted(draw.random() for _ in range(6))), tuple(links))
    slots = lattice.confusion_network()
    said = [
        ([x.word for x in path if x.word], math.exp(sum(x.acoustic for x in path)))
        for path in paths(lattice)
    ]
    assert all(fits(words, slots) for words, _ in said)
    for slot in slots:
        shares = [x.posterior for x in slot]
        assert sum(shares) == pytest.approx(1) and shares == sorted(shares, reverse=True)
    for word in "abc":
        expected = sum(x.count(word) * y for x, y in said) / sum(y for _, y in said)
        found = sum(x.posterior for slot in slots for x in slot if x.word == word)
        assert found == pytest.approx(expected)


def test_a_word_at_two_times_outvotes_the_best_path():
    links = [Link(0, 3, "sea", math.log(0.4))]
    links += [Link(0, x, "see", math.log(0.3)) for x in (1, 2)] + [Link(x, 3, None) for x in (1, 2)]
    slots = ssvm.WordLattice((0, 0.4, 0.45, 0.5), tuple(links)).confusion_network()
    assert to_mesh("my talk", slots).splitlines() == [
        "name my_talk",
        "numaligns 1",
        "posterior 1",
        "align 0 see 0.6 sea 0.4",
        "info 0 see 0.000 0.400 0 0 : :",
        "info 0 sea 0.000 0.500 0 0 : :",
    ]


def test_decode_writes_them(command, word_run, corpus, tmp_path):
    audio = read_corpus(corpus)["test"][0].audio
    command("decode", word_run, audio, "--format", "mesh", "--out", tmp_path)
    rows = [x.split() for x in (tmp_path / f"{audio.stem}.mesh").read_text().splitlines()]
    best = [x[2] for x in rows if x[0] == "align" and x[2] != "*DELETE*"]
    assert (
        best
        == json.loads(command("decode", word_run, audio, "--format", "json").out)["text"].split()
    )
