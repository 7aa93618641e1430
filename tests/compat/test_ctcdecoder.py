"""`compat.build_ctcdecoder` beside a list of all paths, and the pyctcdecode that it replaces."""

import math

import numpy as np
import pytest
import torch
from ctc_texts import random_ngrams, text_sums

from ssvm_torch.compat import build_ctcdecoder
from ssvm_torch.formats.arpa import to_arpa
from ssvm_torch.language.ngrams import conditional

LABELS = ["", " ", "a", "b"]
WORDS = ["a", "b", "ab", "ba"]
NGRAMS = random_ngrams([*WORDS, "<unk>"], 3, 0)
LOGITS = 2 * np.random.default_rng(0).standard_normal((5, 4))
WIDE = {"beam_width": 2000, "beam_prune_logp": -1000.0, "token_min_logp": -1000.0}


@pytest.fixture
def arpa(tmp_path):
    (path := tmp_path / "lm.arpa").write_text(to_arpa(NGRAMS))
    return str(path)


def language_score(before, words, after, known=WORDS):
    sentence = (*before, *(x if x in known else "<unk>" for x in words), *after)
    total = sum(
        conditional(NGRAMS, sentence[: i + 1][-3:]) for i in range(len(before), len(sentence))
    )
    return 0.6 * (total - 2 * math.log(10) * sentence.count("<unk>")) + 1.5 * len(words)


@pytest.mark.parametrize("boundary", [True, False])
@pytest.mark.parametrize("unigrams", [None, ["a", "ab", "bb"]])
def test_beams_have_the_scores_of_enumeration(arpa, boundary, unigrams):
    decoder = build_ctcdecoder(LABELS, arpa, unigrams, unk_score_offset=-2.0)
    decoder.reset_params(alpha=0.6, lm_score_boundary=boundary)
    beams = decoder.decode_beams(LOGITS, hotwords=["bb a"], hotword_weight=3.0, **WIDE)
    sums = text_sums(torch.tensor(LOGITS), LABELS)
    assert {x[0]: x[3] for x in beams} == pytest.approx(sums, abs=1e-4)
    before, after = (["<s>"], ["</s>"]) if boundary else ([], [])
    for text, _, frames, acoustic, score in beams:
        words = text.split()
        language = language_score(before, words, after, {*WORDS} & {*(unigrams or WORDS)})
        hot = 3 * sum(x in ("bb", "a") for x in words)
        assert score == pytest.approx(acoustic + language + hot, abs=1e-4)
        assert [word for word, _ in frames] == words


def test_a_state_carries_the_words_before(arpa):
    decoder = build_ctcdecoder(LABELS, arpa, alpha=0.6)
    first = decoder.decode_beams(np.eye(4)[[2, 1, 3]])[0]
    second = decoder.decode_beams(np.eye(4)[[2, 3]], lm_start_state=first[1])[0]
    assert second[4] == pytest.approx(language_score(["<s>", "a", "b"], ["ab"], ["</s>"]), abs=1e-4)


def test_an_unlikely_token_or_blank_is_skipped_unless_it_is_the_best():
    probabilities = np.array([[0.1, 0, 0.5, 0.4]])
    decoder = build_ctcdecoder(LABELS)
    texts = [[x[0] for x in decoder.decode_beams(probabilities, 9, -9, y)] for y in (-3, -2, 0)]
    assert texts == [["a", "b", ""], ["a", "b"], ["a"]]


def test_batches_equal_their_utterances(arpa):
    decoder = build_ctcdecoder(LABELS, arpa)
    batch = [LOGITS, LOGITS[:0], torch.tensor(LOGITS[:3]).softmax(1), LOGITS[::-1]]
    assert decoder.decode_batch(None, batch) == [decoder.decode(x) for x in batch]
    alone = [[(x[0], *x[2:]) for x in decoder.decode_beams(logits)] for logits in batch]
    assert decoder.decode_beams_batch(None, batch) == alone
    assert all(row[0][3] - row[-1][3] <= 10 for row in alone)
    assert decoder.decode_batch(None, []) == []


ALPHABETS = [
    (["<pad>", "|", "a", "<unk>"], [2, 0, 2, 1, 3, 2], "aa ⁇a"),
    (["a", "_", " "], [0, 1, 0, 2, 0], "aa a"),
    (["a", " ", "b"], [0, 3, 0, 1, 2], "aa b"),
    (["<unk>", "▁a", "b", "▁"], [1, 2, 0, 2, 3, 4, 2], "ab ⁇ b b"),
    (["[PAD]", "[UNK]", "a", "##b"], [2, 3, 0, 2, 1], "ab a ⁇"),
]


@pytest.mark.parametrize(("labels", "frames", "text"), ALPHABETS)
def test_labels_are_read_as_pyctcdecode_reads_them(labels, frames, text):
    assert build_ctcdecoder(labels).decode(np.eye(max(frames) + 1)[frames]) == text


def test_bad_input_is_named(tmp_path):
    decoder = build_ctcdecoder(LABELS)
    with pytest.raises(ValueError, match=r"shape \[T, 4\], but has \[5, 3\]"):
        decoder.decode(LOGITS[:, :3])
    with pytest.raises(ValueError, match="duplicate"):
        build_ctcdecoder(["a", "a"])
    with pytest.warns(UserWarning, match="cannot spell .*'c'"):
        assert decoder.decode(LOGITS, hotwords=["c"]) == decoder.decode(LOGITS)
    (binary := tmp_path / "lm.bin").write_bytes(b"mmap lm http://kheafield.com/code format\n\0\xff")
    with pytest.raises(ValueError, match="lm.bin: is in KenLM's binary"):
        build_ctcdecoder(LABELS, binary)


def test_beams_equal_those_of_pyctcdecode():
    peer = pytest.importorskip("pyctcdecode", reason="pyctcdecode is not installed")
    ours, theirs = (
        x(LABELS).decode_beams(LOGITS, **WIDE) for x in (build_ctcdecoder, peer.build_ctcdecoder)
    )
    assert [x[:2] for x in ours] == [x[:2] for x in theirs]
    assert [x[3:] for x in ours] == [pytest.approx(x[3:], abs=1e-4) for x in theirs]
    for labels, frames, _ in ALPHABETS:
        logits = np.eye(max(frames) + 1)[frames]
        best = build_ctcdecoder(labels).decode_beams(logits)[0]
        assert best[:3] == peer.build_ctcdecoder(labels).decode_beams(logits)[0][:3]
