"""Lexicons, language models, their compilation, and beam search."""

import itertools
import math
import random

import numpy as np
import pytest
import torch

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import read_arpa, to_arpa
from ssvm_torch.formats.lexicon import read_lexicon, to_lexicon
from ssvm_torch.language import ngrams as lm
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.decoder import Decoder
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.language.tree import grow_trees
from ssvm_torch.language.tying import Tying

# With homophones, a word that begins another, and two pronunciations.
LEXICON = Lexicon(
    {
        "to": {("t", "u"): 1},
        "two": {("t", "u"): 1},
        "toot": {("t", "u", "t"): 1},
        "a": {("u",): 1, ("e",): 0.5},
    }
)
ARPA = """ngram 1=nr
\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99 <s> -0.5
-0.5 to -0.1
-0.6\ta
-1 </s>

\\2-grams:
-0.2 <s> to
-2.0 to a
\\end\\
"""


def written(tmp_path, text):
    (tmp_path / "file").write_text(text, encoding="utf-8")
    return tmp_path / "file"


def sentences(count=30):
    rng = random.Random(0)
    return [
        rng.choices(LEXICON.words[:-1], [6, 3, 1, 2], k=rng.randint(0, 4)) for _ in range(count)
    ]


def compiled(lexicon, ngrams, states=1, silence=0.0):
    compiler = Compiler(Tying.monophones(lexicon.phones, states), silence)
    return Decoder(
        compiler.grammar(lexicon, ngrams), lexicon.words, compiler.phones
    ), compiler.tying.size


def graph_scores(lexicon, ngrams, texts):
    """The best path for each text, with frames that all score 0."""
    decoder, size = compiled(lexicon, ngrams)
    rows = [torch.tensor([lexicon.numbers[word] for word in text]) for text in texts]
    transcript = ssvm.Transcript(torch.nn.utils.rnn.pad_sequence(rows, True), list(map(len, rows)))
    space = decoder.states.space(torch.zeros(len(texts), 60, size))
    return space.restrict(transcript).viterbi().score.tolist()


@pytest.mark.parametrize(
    ("text", "second"),
    [
        (";;; CMU\nread  R EH1 D\nread(1)  R IY1 D # present\n", 1),
        ("read R EH1 D\r\n\r\nread(2)\tR IY1 D", 1),
        ("read 1 R EH1 D\nread 0.25 R IY1 D\n", 0.25),
        ("read\t1.0\t0.1\t1.2\t0.9\tR EH1 D\nread\t0.25\t0.1\t1.0\t1.0\tR IY1 D\n", 0.25),
    ],
)
def test_every_form_of_lexicon(tmp_path, text, second):
    entries = read_lexicon(written(tmp_path, text))
    assert entries == {"read": {("R", "EH1", "D"): 1, ("R", "IY1", "D"): second}}
    assert read_lexicon(written(tmp_path, to_lexicon(entries))) == entries


def test_a_digit_can_be_a_phone(tmp_path):
    entries = read_lexicon(written(tmp_path, "œuf 9 f\nfeu f 2\n"))
    assert entries == {"œuf": {("9", "f"): 1}, "feu": {("f", "2"): 1}}
    assert read_lexicon(written(tmp_path, to_lexicon(entries))) == entries


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_lexicon, "a AH\nb\n", "line 2: 'b' has no phones"),
        (read_lexicon, "a 1.5 AH\n", "line 1: the probability 1.5"),
        (read_arpa, "a AH\n", "not an ARPA"),
        (read_arpa, ARPA.replace("\\end\\", ""), "cut short"),
        (read_arpa, ARPA.replace("-2.0 to a", "-2.0 to"), "line 14: expected"),
        (read_arpa, ARPA.replace("-2.0 to a", ""), "promises 2 2-grams, but holds 1"),
        (ssvm.WordLattice.read, "N=2 L=1\nI=0 t=0\nI=1 t=1\nJ=0 S=1 E=0", "line 4: a link must"),
        (ssvm.WordLattice.read, "I=0 t=0\nI=1\nJ=0 S=0 E=1", "line 2: the field t= is missing"),
        (ssvm.WordLattice.read, "N=3 L=1\nI=0 t=0\nI=1 t=1\nJ=0 S=0 E=1", "holds 2 nodes"),
        (ssvm.WordLattice.read, "I=0 t=0\nI=1 t=0\nJ=0 S=0 E=1\nJ=1 S=1 E=0", "cycle"),
    ],
)
def test_a_bad_file_is_named(tmp_path, reader, text, message):
    with pytest.raises(InputError, match=f"file.*{message}"):
        reader(written(tmp_path, text))


def test_ordinary_text():
    words = ["DON'T", "STOP", "A.M.", "WELL", "KNOWN", "'EM", "DOGS", "<sil>"]
    lexicon = Lexicon({word: {("x",): 1} for word in words} | {"[noise]": {("SPN",): 1}})
    text = "<s> “Don’t stop,” -- 'well-known' a.m. 'em; dogs' Zoë [noise] 3.5 STOP(2) <sil>"
    assert [(x.written, x.entry) for x in lexicon.split(text)] == [
        *[
            ("Don't", "DON'T"),
            ("stop", "STOP"),
            ("well", "WELL"),
            ("known", "KNOWN"),
            ("a.m.", "A.M."),
        ],
        *[
            ("'em", "'EM"),
            ("dogs", "DOGS"),
            ("Zoë", None),
            ("[noise]", None),
            ("3.5", None),
            ("STOP", "STOP"),
        ],
    ]


@pytest.mark.parametrize("order", [0, 1, 2, 3, 4])
def test_an_estimate_is_a_distribution_that_survives_its_file(tmp_path, order):
    ngrams = read_arpa(written(tmp_path, to_arpa(lm.estimate(sentences(), order, ["unseen"]))))
    words = [*LEXICON.words[:-1], "unseen", "</s>"]
    for history in itertools.product(["<s>", "to", "toot", "unseen"], repeat=max(order - 1, 0)):
        assert sum(math.exp(lm.conditional(ngrams, (*history, x))) for x in words) == pytest.approx(
            1
        )


@pytest.mark.parametrize("order", [0, 1, 2, 3, 4])
def test_the_graph_scores_as_the_language_model_does(order):
    ngrams = lm.estimate(sentences(), order)
    texts = [x for n in (1, 2, 3) for x in itertools.product(LEXICON.words[:-1], repeat=n)]
    exact = np.array([lm.sentence_score(ngrams, text) for text in texts])
    excess = np.array(graph_scores(LEXICON, ngrams, texts)) - exact
    assert excess.min() > -1e-4
    # From order 3, a path can gain by backing off to a history that suits the next word.
    assert (excess < 1e-4).mean() >= (1 if order <= 2 else 0.5)


def test_backing_off_can_beat_an_explicit_ngram(tmp_path):
    ngrams = read_arpa(written(tmp_path, ARPA))
    assert lm.sentence_score(ngrams, ["to", "a"]) == pytest.approx((-0.2 - 2 - 1) * math.log(10))
    wanted = [(-0.2 - 0.1 - 0.6 - 1) * math.log(10), (-0.5 - 0.6 - 0.5 - 0.1 - 1) * math.log(10)]
    assert graph_scores(LEXICON, ngrams, [["to", "a"], ["a", "to"]]) == pytest.approx(
        wanted, abs=1e-4
    )


@pytest.mark.parametrize(
    "name",
    [
        "an4/etc/an4.lm",
        *(f"formats/arpa/{x}" for x in ("100.lm.gz", "input.arpa", "missing_backoffs.arpa")),
    ],
)
def test_real_language_models(real_data, name):
    ngrams = read_arpa(real_data / name)
    words = [x[0] for x in ngrams if len(x) == 1 and not x[0].startswith("<")]
    lexicon = Lexicon({word: {tuple(f"{i:o}"): 1} for i, word in enumerate(words)})
    texts = [text for x in list(ngrams)[-60:] if (text := [y for y in x if y in words])]
    excess = np.array(graph_scores(lexicon, ngrams, texts)) - [
        lm.sentence_score(ngrams, x) for x in texts
    ]
    assert excess.min() > -1e-3
    assert np.median(excess) < 1e-3


@pytest.mark.parametrize(("states", "order", "frames"), [(1, 1, 9), (2, 2, 40), (3, 3, 6000)])
def test_a_wide_beam_is_exact(states, order, frames):
    """The longest case fills the history often enough for it to be collected."""
    decoder, size = compiled(LEXICON, lm.estimate(sentences(), order), states, silence=0.5)
    emissions = 3 * torch.randn(frames, size)
    best = decoder.states.space(0.5 * emissions[None].double(), penalty=0.7).viterbi()
    outputs = decoder.states.outputs[best.arcs[0]]
    ends = [
        (round((t + 1) / 100, 2), LEXICON.words[x])
        for t, x in enumerate(outputs.tolist())
        if x >= 0
    ]
    for lattice_beam in (0, 3):
        lattice = decoder(emissions, 0.5, 0.7, beam=1e3, lattice_beam=lattice_beam)
        score, links = lattice.nbest(1)[0]
        assert score == pytest.approx(best.score.item(), abs=1e-3)
        assert [lattice.times[x.target] for x in links if x.word] == [time for time, _ in ends]
        assert sum(phone.duration for x in links for phone in x.phones) == pytest.approx(
            frames / 100
        )
        assert (len(lattice.links) > len(links)) == (lattice_beam > 0)


def test_nbest_scores_are_those_of_real_paths():
    decoder, size = compiled(LEXICON, lm.estimate(sentences(), 2), 2, silence=0.5)
    emissions = 3 * torch.randn(30, size)
    found = decoder(emissions, beam=1e3, lattice_beam=10).nbest(8)
    texts = [tuple(LEXICON.numbers[x.word] for x in links if x.word) for _, links in found]
    space = decoder.states.space(emissions[None])
    exact = [
        space.restrict(ssvm.Transcript(torch.tensor([x]))).viterbi().score.item() for x in texts
    ]
    scores = [score for score, _ in found]
    assert len(set(texts)) == 8
    assert scores == sorted(scores, reverse=True)
    assert scores[:2] == pytest.approx(exact[:2], abs=1e-3)
    assert all(score <= bound + 1e-3 for score, bound in zip(scores, exact, strict=True))


def test_a_lost_beam_is_widened_and_a_hopeless_one_says_so():
    compiler = Compiler(Tying.monophones(LEXICON.phones, 3), 0)
    decoder = Decoder(
        compiler.sentence([("toot", LEXICON.entries["toot"])]), ["toot"], compiler.phones
    )
    emissions = torch.full((20, compiler.tying.size), -50.0)
    emissions[:, compiler.tying.trees["t"][0]] = 0  # staying in the first state always looks best
    assert [x.word for x in decoder(emissions, beam=1).links] == ["toot"]
    assert decoder(emissions[:8]) is None


def test_a_lattice_as_a_file_and_as_a_space(tmp_path):
    decoder, size = compiled(LEXICON, lm.estimate(sentences(), 2), 2, silence=0.5)
    made = [decoder(3 * torch.randn(n, size), 0.5, 0.7, lattice_beam=4) for n in (40, 25)]
    made[0].write(tmp_path / "x.slf")
    read = ssvm.WordLattice.read(tmp_path / "x.slf")
    assert [x.phones[0][:2] for x in read.links] == [x.phones[0][:2] for x in made[0].links]
    assert read.posteriors() == pytest.approx(made[0].posteriors(), abs=1e-3)
    words = ssvm.WordLattice.batch(made, LEXICON.words)
    phones = ssvm.WordLattice.batch(made, LEXICON.words, LEXICON.phones)
    torch.testing.assert_close(words.log_partition(), phones.log_partition())
    for b, lattice in enumerate(made):
        score, links = lattice.nbest(1)[0]
        best = phones.viterbi()
        assert best.score[b].item() == pytest.approx(score)
        spoken = [LEXICON.phones[x] for x in best.labels[b][best.starts[b]]]
        assert spoken == [phone.label for x in links for phone in x.phones]
        marginals = sorted(words.arc_marginals()[b].tolist())[-len(lattice.links) :]
        assert marginals == pytest.approx(sorted(lattice.posteriors()))


def test_words_on_nodes_and_null_links(tmp_path):
    lines = ["base=10 wdpenalty=-1", "I=3 t=0 W=!NULL", "I=2 t=0 W=!NULL", "I=0 t=0.1"]
    lines += [r'I=1 t=0.1 W="caf\303\251 noir"', "J=0 S=3 E=2 l=-1", "J=2 S=1 E=0 l=-3"]
    lines += ["J=1 START=2 END=1 acoustic=-2 d=:a:,0.04:b,0.06,-1.5:"]
    lattice = ssvm.WordLattice.read(written(tmp_path, "\n".join(lines)))
    assert [x.word for x in lattice.links] == [None, None, "café noir"]
    assert [x.label for x in lattice.links[2].phones] == ["a:", "b"]
    assert lattice.space(["café noir"]).viterbi().score.item() == pytest.approx(-7 * math.log(10))
    lattice.write(tmp_path / "again")
    assert ssvm.WordLattice.read(tmp_path / "again").links[2].word == "café noir"


def test_a_real_lattice(real_data):
    lattice = ssvm.WordLattice.read(real_data / "formats/slf/lattice.slf")
    assert (len(lattice.times), len(lattice.links), lattice.name) == (24, 39, "utterance 123")
    assert lattice.score(lattice.links[4]) == pytest.approx(-2434.05 + 12.3 * -87.29 + 0.7)
    score, links = lattice.nbest(1)[0]
    assert [x.word for x in links] == ["!ENTER", "it", "didn't", "elaborate", "!EXIT"]
    space = lattice.space(sorted({x.word for x in lattice.links}))
    assert space.viterbi().score.item() == pytest.approx(score)


def test_trees_split_on_the_context_that_matters():
    """The phone a sounds different after the nasals, and nothing else depends on context."""
    means = {"m": 5.0, "n": 5.2, "s": -5.0, "f": -5.2, "a": 0.0}
    statistics = {}
    for left, phone, right in itertools.product(means, repeat=3):
        mean = means[phone] + 2 * (phone == "a" and left in "mn")
        statistics[left, phone, right, 0] = 50 * np.array([mean**2 + 1, mean, 1])
    tying = grow_trees(statistics, list(means), 1, leaves=6)
    label = {left: tying.labels(None, [left, "a", "s"])[1] for left in means}
    assert tying.size == 6
    assert label["m"] == label["n"] != label["s"] == label["f"] == label["a"]
