"""`CtcDecoder` beside a list of all paths, and on inputs whose answer is plain."""

import copy
import functools
import math
import pickle

import pytest
import torch
from ctc_texts import random_ngrams, spelt, text_sums

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import to_arpa
from ssvm_torch.language.ngrams import estimate, sentence_score

LETTERS = ["-", "|", "a", "é"]
SUBWORDS = ["-", "▁a", "▁é", "a", "éa"]
WORDS = ["a", "é", "aé", "éa", "aéa"]
HOT = {"éé": 2.0, "a é": 1.5, "é a é": 3.0, "a": -0.5}
ENGLISH = ["-", "|", *"abcdefghijklmnopqrstuvwxyz"]


def spoken(frames, tokens=ENGLISH, height=12.0):
    return height * torch.eye(len(tokens))[None, [tokens.index(x) for x in frames]]


@functools.cache
def spelling_score(word):
    """That of a 5-gram of the bytes of WORDS, less its mean on those for each byte and the end."""
    alphabet = sorted("aé".encode())
    known, labels = [[[alphabet.index(x) for x in y.encode()] for y in z] for z in (WORDS, [word])]
    ngram = ssvm.TokenNgram.estimate(known, len(alphabet), order=5)
    *scores, own = (ngram.score(ssvm.Transcript(torch.tensor([x]))).item() for x in known + labels)
    return own - (len(labels[0]) + 1) * sum(scores) / sum(len(x) + 1 for x in known)


def expected_scores(logits, tokens, ngrams, lexicon, hot):
    listed = {*(lexicon or ()), *" ".join(hot).split()}
    if ngrams and ("<unk>",) not in ngrams:
        ngrams = ngrams | {("<unk>",): (min(ngrams[x,][0] for x in WORDS), 0.0)}
    scores = {}
    for text, score in text_sums(logits, tokens).items():
        words = text.split()
        if lexicon and not listed.issuperset(words):
            continue
        if ngrams:
            total = sentence_score(ngrams, [x if x in WORDS else "<unk>" for x in words])
            unknown = [x for x in words if x not in WORDS and x not in listed]
            total += sum(spelling_score(x) - 0.9 * len(x) for x in unknown)
            score += 0.7 * total + 0.4 * len(words)
        for phrase, weight in hot.items():
            parts = phrase.split()
            score += weight * sum(words[i : i + len(parts)] == parts for i in range(len(words)))
        scores[text] = score
    return scores


@pytest.mark.parametrize("hot", [{}, HOT], ids=["plain", "hot"])
@pytest.mark.parametrize("lexicon", [None, ["a", "aé", "aa", "é"]], ids=["open", "closed"])
@pytest.mark.parametrize("order", [3, 0, 1, 2, 5])
@pytest.mark.parametrize("tokens", [LETTERS, SUBWORDS], ids=["letters", "subwords"])
def test_every_text_has_the_score_that_enumeration_gives(tokens, order, lexicon, hot):
    generator = torch.Generator().manual_seed(order)
    logits = 2 * torch.randn(3, 5, len(tokens), generator=generator)
    logits[0, 2, 2] = -math.inf
    logits[1, 1:] = math.nan
    lengths = [5, 1, 0]
    ngrams = random_ngrams(WORDS + ["<unk>"] * (order % 2), order, order) if order else None
    decoder = ssvm.CtcDecoder(tokens, ngrams, lexicon, 0, 0.7, 0.4, spelling_penalty=0.9)
    every = decoder(logits, lengths, nbest=10_000, hotwords=hot)
    best = decoder(logits, lengths, hotwords=hot)
    for b, length in enumerate(lengths):
        expected = expected_scores(logits[b, :length], tokens, ngrams, lexicon, hot)
        assert len(every[b]) == len(expected)
        assert {x.text: x.score for x in every[b]} == pytest.approx(expected, abs=1e-4)
        assert [x.score for x in every[b]] == sorted((x.score for x in every[b]), reverse=True)
        assert all(spelt(tokens, x.tokens) == x.text for x in every[b])
        assert [x.text for x in best[b]] == [max(expected, key=expected.get)]


def test_words_have_the_times_of_the_best_alignment():
    logits = 3 * torch.randn(4, 12, 5, generator=torch.Generator().manual_seed(0))
    tokens = ["▁a", "▁b", "▁c", "▁d", "-"]
    found = [row[0] for row in ssvm.CtcDecoder(tokens, blank=-1, beam=5000)(logits)]
    for scores, best in zip(logits, found, strict=True):
        space = ssvm.Ctc(scores[None], blank=-1)
        path = space.restrict(ssvm.Transcript(torch.tensor([best.tokens]))).viterbi()
        spans = space.token_spans(path)[0]
        assert [x[:3] for x in best.words] == [(tokens[x][1], a, b) for x, a, b in spans]
        peaks = [scores.softmax(1)[a:b, x].max().item() for x, a, b in spans]
        assert [x.confidence for x in best.words] == pytest.approx(peaks, abs=1e-5)


def test_a_word_is_as_sure_as_all_its_tokens_together():
    probabilities = torch.tensor([[[0.1, 0, 0.9, 0], [0.2, 0, 0, 0.8], [0.3, 0.7, 0, 0]]])
    (word,) = ssvm.CtcDecoder(LETTERS)(probabilities.log())[0][0].words
    assert word == ("aé", 0, 2, pytest.approx(0.72))
    words = ssvm.CtcDecoder(["-", "▁", "of▁th", "e"])(probabilities.log())[0][0].words
    assert words == [("of", 0, 1, pytest.approx(0.9)), ("the", 0, 2, pytest.approx(0.72))]


@pytest.fixture
def arpa(tmp_path):
    sentences = [x.split() for x in ["THE CAT SAT", "THE CAT RAN", "A CUT"] * 5]
    (path := tmp_path / "lm.arpa").write_text(to_arpa(estimate(sentences, 3)))
    return path


def unsure(frames, place, rival, lead=1.0):
    logits = spoken(frames)
    logits[0, place, ENGLISH.index(rival)] = 12 - lead
    return logits


def test_the_language_model_settles_a_doubt_and_can_be_reweighted(arpa):
    logits = unsure("the|cut|sat", 5, "a")
    decoder = ssvm.CtcDecoder(ENGLISH, arpa)  # whose words are in upper case
    assert decoder(logits)[0][0].text == "the cat sat"
    decoder.lm_weight = 0
    assert decoder(logits)[0][0].text == "the cut sat"


def test_hot_words_hold_for_one_call_and_need_not_be_in_the_lexicon(arpa, tmp_path):
    (lexicon := tmp_path / "lexicon.txt").write_text("the DH AH\nthe(2) DH IY\ncat K AE T\nsat\n")
    logits = unsure("the|cat|sat", 4, "k")
    for decoder in ssvm.CtcDecoder(ENGLISH, arpa), ssvm.CtcDecoder(ENGLISH, str(arpa), lexicon):
        assert decoder(logits, hotwords=["Kat"])[0][0].text == "the kat sat"
        assert decoder(logits, hotwords=["kat ran", "ka", "at"])[0][0].text == "the cat sat"
        assert decoder(logits)[0][0].text == "the cat sat"


def test_a_hot_word_wins_if_its_weight_exceeds_its_deficit():
    decoder = ssvm.CtcDecoder(ENGLISH)
    logits = spoken("the|cat", height=20.0)
    texts = [decoder(logits, hotwords={"kat": x})[0][0].text for x in (19.0, 21.0)]
    assert texts == ["the cat", "the kat"]


def test_a_heavy_hot_word_that_begins_and_fails_does_no_harm():
    logits = spoken("the|cat|sat", height=30.0)
    logits[0, 4, ENGLISH.index("k")] = 29
    found = ssvm.CtcDecoder(ENGLISH)(logits, hotwords={"katzenjammer": 100.0})
    assert found[0][0].text == "the cat sat"


def test_a_word_that_the_model_lacks_is_spelt_unless_there_is_a_lexicon(arpa):
    logits = spoken("the|zebra|sat")
    assert ssvm.CtcDecoder(ENGLISH, arpa)(logits)[0][0].text == "the zebra sat"
    closed = ssvm.CtcDecoder(ENGLISH, arpa, ["the", "sat"])(logits)[0][0]
    assert closed.text == "the sat"


def test_an_unknown_word_is_spelt_as_the_known_ones_are(arpa):
    logits = unsure("the|rzt|sat", 5, "a", lead=0.5)
    assert ssvm.CtcDecoder(ENGLISH)(logits)[0][0].text == "the rzt sat"
    assert ssvm.CtcDecoder(ENGLISH, arpa)(logits)[0][0].text == "the rat sat"


@pytest.mark.parametrize("weight", [0, 0.1])
def test_a_word_of_probability_zero_still_has_a_result(weight):
    ngrams = {("a",): (-math.inf, 0.0), ("b",): (0.0, 0.0)}
    best = ssvm.CtcDecoder(ENGLISH, ngrams, lm_weight=weight)(spoken("a", height=99.0))[0][0]
    assert (best.text, best.score) == ("a", pytest.approx(1 - weight * 99 * math.log(10)))


def test_audio_that_stops_within_a_word_of_the_lexicon_has_a_result():
    decoder = ssvm.CtcDecoder(ENGLISH, lexicon=["the", "elephant"], beam=1)
    assert decoder(spoken("the|eleph"))[0][0].text == "the"


def test_old_doubts_do_not_crowd_the_beam_of_a_long_recording(arpa):
    """Each `x` might be `y`, for ever. Each `cut` is put right only when its word has ended."""
    sentence = unsure("x|the|cut|sat|", 7, "a", lead=1.5)
    sentence[0, 0, ENGLISH.index("y")] = 11.99
    best = ssvm.CtcDecoder(ENGLISH, arpa, lm_weight=1, beam=8)(sentence.repeat(1, 600, 1))[0][0]
    assert best.text == " ".join(["x the cat sat"] * 600)
    assert [x.start for x in best.words[::4]] == list(range(0, 14 * 600, 14))


def test_results_do_not_depend_on_batch_threads_or_copying(arpa):
    logits = 4 * torch.randn(5, 40, len(ENGLISH), generator=torch.Generator().manual_seed(1))
    lengths = [40, 3, 25, 0, 33]
    decoder = ssvm.CtcDecoder(ENGLISH, arpa, beam=20)
    alone = [decoder(x[None, :n].numpy(), nbest=3)[0] for x, n in zip(logits, lengths, strict=True)]
    assert [len({x.text for x in row}) for row in alone] == [3, 3, 3, 1, 3]
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        for each in decoder, copy.deepcopy(decoder), pickle.loads(pickle.dumps(decoder)):
            assert each(logits.requires_grad_(), torch.tensor(lengths), 3) == alone
    finally:
        torch.set_num_threads(before)
    assert decoder(logits[:0]) == []


def test_composed_words_match_tokens_with_separate_accents():
    tokens = ["-", "a", "e", "\u0301"]
    decoder = ssvm.CtcDecoder(tokens, lexicon=["é"])
    assert decoder(spoken("e\u0301", tokens).bfloat16())[0][0].text == "e\u0301"


def test_words_that_cannot_be_spelt_are_reported(arpa):
    with pytest.warns(UserWarning, match="lexicon: .* 1 of its 2 words, such as 'a.m.'"):
        ssvm.CtcDecoder(ENGLISH, lexicon=["a", "a.m."])
    with pytest.raises(InputError, match="lm.arpa: has no word that the tokens can spell"):
        ssvm.CtcDecoder(["-", "ж"], arpa)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tokens": {"a": 1, "-": 0}}, "tokens must be a list in the order"),
        ({"tokens": ["-", 1]}, "tokens must hold strings"),
        ({"tokens": ["-", "\udc80"]}, "not valid Unicode"),
        ({"blank": 4}, "blank is 4, but there are 4 tokens"),
        ({"language_model": "missing.arpa"}, "missing.arpa: No such file"),
        ({"language_model": 3}, "language_model must be an ARPA file"),
        ({"lexicon": []}, "lexicon: has no word"),
        ({"lm_weight": -1}, "lm_weight must be"),
        ({"word_bonus": math.nan}, "word_bonus must be"),
        ({"beam": 0}, "beam must be"),
        ({"beam_threshold": 0}, "beam_threshold must be"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssvm.CtcDecoder(**{"tokens": LETTERS} | settings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"logits": torch.zeros(2, 4)}, r"logits must have shape \[B, T, C\]"),
        ({"logits": torch.zeros(1, 2, 5)}, "5 scores a frame, but there are 4 tokens"),
        ({"logits": torch.tensor([[[0, 0, 0, 0], [0, 0, math.nan, 0]]])}, "frame 1 of sequence 0"),
        ({"logits": torch.tensor([[[0, math.inf, 0, 0]]])}, "frame 0 of sequence 0"),
        ({"lengths": [3]}, "lengths holds 3"),
        ({"nbest": 0}, "nbest must be"),
        ({"hotwords": "a"}, "hotwords must be a list"),
        ({"hotwords": ["ab"]}, "cannot spell 'ab'"),
        ({"hotwords": [" "]}, "cannot spell ' '"),
        ({"hotwords": {"a": math.inf}}, "the weight of the hot word 'a'"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssvm.CtcDecoder(LETTERS)(**{"logits": torch.zeros(1, 2, 4)} | arguments)
