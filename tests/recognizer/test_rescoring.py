"""Rescoring with another language model, and the language in a model's folder."""

import copy
import json
import math
import pickle
import random
import shutil

import pytest
import torch
from places import TESTS
from random_languages import draw

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import read_arpa, to_arpa
from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.language import ngrams as lm
from ssvm_torch.language.rescoring import Rescorer

AUDIO = "test/test_speaker0/u0.wav"


def draw_lattice(seed, lexicon):
    """It has silences, null links and a dead end. Acoustic scores tell the links apart."""
    rng, links = random.Random(seed), []
    for source in (0, 1, 2, 3, 5):
        for _ in range(4):
            word = rng.choice([*lexicon.entries, None, None])
            phones = rng.choice(list(lexicon.entries[word]) if word else [("sil",), ()])
            marks = tuple(PhoneMark(x, 0.01) for x in phones)
            target = min(source + rng.randint(1, 2), 6)
            links.append(Link(source, target, word, -5 * rng.random(), -rng.random(), marks))
    links += [Link(i, j, None, -9.0 - i) for i, j in ((0, 3), (3, 5))]
    rng.shuffle(links)
    return ssvm.WordLattice(tuple(range(7)), tuple(links), 0.5, 1.5, -0.7)


def paths(lattice, node=0):
    if node == len(lattice.times) - 1:
        return [()]
    leaving = [x for x in lattice.links if x.source == node]
    return [(link, *rest) for link in leaving for rest in paths(lattice, link.target)]


def scores(lattice):
    found = [(tuple(x.acoustic for x in p), sum(map(lattice.score, p))) for p in paths(lattice)]
    assert len(dict(found)) == len(found)
    return dict(found)


def language_score(path, lexicon, ngrams, silence):
    total = lm.sentence_score(
        ngrams, [x.word if (x.word,) in ngrams else "<unk>" for x in path if x.word]
    )
    for link in path:
        if phones := tuple(x.label for x in link.phones):
            total += math.log(lexicon.entries[link.word][phones] if link.word else silence)
    return total


@pytest.mark.parametrize("seed", range(1, 22))
def test_every_path_gets_its_exact_score(seed, caplog):
    lexicon, ngrams = draw(seed)
    if seed % 3 == 1:
        ngrams = {tuple(y.replace("w1", "<unk>") for y in x): z for x, z in ngrams.items()}
    elif seed % 3 == 2:
        ngrams = {x: y for x, y in ngrams.items() if "w1" not in x}
    rarest = min(y[0] for x, y in ngrams.items() if len(x) == 1 and x[0].startswith("w"))
    complete = {("<unk>",): (rarest, 0.0)} | ngrams
    lattice, rescorer = draw_lattice(seed, lexicon), Rescorer(ngrams, lexicon, 0.3)
    assert ("lacks 1 words" in caplog.text) == (seed % 3 > 0)
    assert ("its <unk>: w1" in caplog.text) == (seed % 3 == 1)
    if (lm.END,) not in ngrams:  # without sentence marks, the end is free
        complete |= {(*x, lm.END): (0.0, 0.0) for x in [(), *complete] if len(x) < max(seed % 5, 1)}
    wanted = {
        tuple(x.acoustic for x in path): 1.5 * language_score(path, lexicon, complete, 0.3)
        + sum(0.5 * x.acoustic - 0.7 * bool(x.word) for x in path)
        for path in paths(lattice)
    }
    assert scores(rescorer(lattice)) == pytest.approx(wanted)
    for beam in (0, 3):
        pruned = rescorer(lattice, beam)
        near = {x for x, score in wanted.items() if score >= max(wanted.values()) - beam}
        assert near <= scores(pruned).keys()
        assert {x.acoustic for x in pruned.links} == {x for path in near for x in path}
        assert all(x.source < x.target for x in pruned.links)


def test_what_cannot_be_rescored_is_reported(caplog):
    lexicon, ngrams = draw(1)
    rescorer = Rescorer(ngrams | {("w2",): (-math.inf, 0.0)}, lexicon, 0.5)
    assert rescorer(ssvm.WordLattice((0, 1), (Link(0, 1, "W2"),))) is None
    assert "forbids every path" in caplog.text
    with pytest.raises(InputError, match="'new', which the lexicon lacks"):
        rescorer(ssvm.WordLattice((0, 1), (Link(0, 1, "new"),)))
    with pytest.raises(InputError, match="no word in common"):
        Rescorer({("new",): (0.0, 0.0)}, lexicon, 0.5)


def test_rescoring_with_the_graphs_own_bigram_changes_no_score(word_run, corpus):
    model = ssvm.load(word_run)
    model.lattice_beam = model.beam = 100
    before = model.nbest(corpus / AUDIO, 2)
    model.set_rescoring(word_run / "model/language_model.arpa")
    after = model.nbest(corpus / AUDIO, 2)
    assert after == before
    assert [x.score for x in after] == pytest.approx([x.score for x in before], abs=1e-2)


def test_a_larger_model_changes_the_words(command, word_run, phone_run, corpus, tmp_path):
    model, path = ssvm.load(word_run), tmp_path / "larger.arpa"
    model.lattice_beam = model.beam = model.config["model"]["lattice_beam"] = 100
    model.save(tmp_path / "wide")
    best, second = model.nbest(corpus / AUDIO, 2)
    ngrams = lm.estimate([best.split(), second.split()], 9, model.lexicon.words[:-1])
    ngrams[lm.BEGIN, *best.split(), lm.END] = -1000.0, 0.0
    path.write_text(to_arpa(ngrams), "utf-8")
    model.set_rescoring(path)
    model.set_language()
    assert model.transcribe(corpus / AUDIO) == second
    printed = command("decode", tmp_path / "wide", corpus / AUDIO, "--beam", 100, "--rescore", path)
    assert printed.out == f"u0\t{second}\n"
    model.set_rescoring(None)
    assert model.transcribe(corpus / AUDIO) == best
    (one := tmp_path / "one").mkdir()
    (one / "u0.wav").write_bytes((corpus / AUDIO).read_bytes())
    (one / "u0.txt").write_text(best, "utf-8")
    plain, rescored = (
        json.loads(command("eval", tmp_path / "wide", one, "--json", "--beam", 100, *x).out)
        for x in ((), ("--rescore", path))
    )
    assert rescored["wer"] > plain["wer"] == 0
    assert "phones" in command("eval", phone_run, corpus, "--rescore", path, status=1).err
    with pytest.raises(InputError, match="second pass"):
        ssvm.load(TESTS / "models/2/lattices").set_rescoring(path)


def test_the_language_model_is_parsed_only_when_it_is_used(word_run, corpus, tmp_path, monkeypatch):
    folder = shutil.copytree(word_run / "model", tmp_path / "model")
    wanted = read_arpa(folder / "language_model.arpa")
    with monkeypatch.context() as patch:
        patch.delattr("ssvm_torch.formats.arpa._parse")
        model = ssvm.load(folder)
        shutil.rmtree(folder)
        copied = copy.deepcopy(model)
        assert copied.transcribe(corpus / AUDIO) == model.transcribe(corpus / AUDIO) != ""
        copied.save(folder)
        ngrams = pickle.loads(pickle.dumps(ssvm.load(folder).ngrams))
    assert copied.ngrams is model.ngrams
    assert copied.decoder.graph.arcs is model.decoder.graph.arcs
    assert not {*map(id, copied.parameters())} & {*map(id, model.parameters())}
    assert model.ngrams == ngrams == wanted
    assert list(model.grammar_words) == sorted(model.lexicon.words[:-1])
    assert model.decoder.graph.arcs.dtype == torch.int32


def test_a_folders_language_model_may_be_edited_but_not_damaged(word_run, tmp_path):
    path = shutil.copytree(word_run / "model", tmp_path / "model") / "language_model.arpa"
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="language_model.arpa"):
        ssvm.load(tmp_path)
    path.unlink()
    with pytest.raises(InputError, match="language_model.arpa: No such file"):
        ssvm.load(tmp_path)
    path.write_text(to_arpa(lm.estimate([["ab"]], 1)), "utf-16")
    model = ssvm.load(tmp_path)
    model.set_language()
    model.save(tmp_path / "edited")
    assert ssvm.load(tmp_path / "edited").grammar_words == {"ab": "ab"}


def test_a_model_of_bare_phones_takes_a_stressed_lexicon(word_run, lexicon, corpus, tmp_path):
    model = ssvm.load(word_run)
    wanted = model.transcribe(corpus / AUDIO)
    (tmp_path / "stressed").write_text(lexicon.read_text("utf-8").replace(" a ", " ˈa "), "utf-8")
    assert "ˈ" in (tmp_path / "stressed").read_text("utf-8")
    model.set_language(tmp_path / "stressed")
    assert model.transcribe(corpus / AUDIO).phones == wanted.phones
