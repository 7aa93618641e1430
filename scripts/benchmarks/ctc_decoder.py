"""Measures `CtcDecoder` beside flashlight-text and pyctcdecode, on the same scores and n-grams.

    pip install -e '.[pretrained]' flashlight-text kenlm pygtrie
    pip install --no-deps pyctcdecode  # it asks for an old NumPy, but runs on a new one
    python scripts/benchmarks/ctc_decoder.py MODEL CORPUS LM.arpa.gz --split dev --every 5

MODEL is a CTC model of characters, such as a run of experiment=ctc. Times are CPU seconds on one
thread, for decoding alone.
The last table gives the decoder the references' rare words as hot words.
"""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import kaldialign
import torch
from torch import Tensor

import ssvm_torch as ssvm
from ssvm_torch import compat
from ssvm_torch.corpora import read_corpus
from ssvm_torch.formats.arpa import read_arpa
from ssvm_torch.formats.ngram_table import NgramTable, unigrams
from ssvm_torch.formats.text import read_text
from ssvm_torch.spaces.edits import edit_distance
from ssvm_torch.threads import in_parallel

COMMON = 10_000  # a word is rare unless it is among so many of the likeliest unigrams

Decode = Callable[[Tensor], str]


class Scores(NamedTuple):
    tokens: list[str]
    log_probs: list[Tensor]
    texts: list[str]


def network_scores(model: str, corpus: Path, split: str, every: int, upper: bool) -> Scores:
    """The peers need tokens in the letter case of the language model."""
    recognizer = ssvm.load(model)
    utterances = read_corpus(corpus)[split][::every]
    logits = in_parallel(lambda x: recognizer.logits(x.source), utterances)
    case = str.upper if upper else str.lower
    tokens = [x if len(x) > 1 else case(x) for x in recognizer.labels]
    tokens[0] = "<pad>"  # the name by which pyctcdecode knows the blank
    if recognizer.blank != 0:
        raise SystemExit(f"{model}: its blank must be its first token")
    texts = [case(" ".join(recognizer.tokens(x.text.split()))) for x in utterances]
    return Scores(tokens, [x.log_softmax(1) for x in logits], texts)


def flashlight(tokens: list[str], arpa: str, words: list[str], threshold: float) -> Decode:
    """Its lexicon decoder, with `CtcDecoder`'s weights. It takes base-10 logarithms from KenLM."""
    from flashlight.lib.text import decoder, dictionary
    from flashlight.lib.text.decoder.kenlm import KenLM

    vocabulary = dictionary.Dictionary([*words, "<unk>"])
    model = KenLM(arpa, vocabulary)
    space = tokens.index("|")
    trie = decoder.Trie(len(tokens), space)
    start = model.start(False)
    for number, word in enumerate(words):
        trie.insert([*map(tokens.index, word), space], number, model.score(start, number)[1])
    trie.smear(decoder.SmearingMode.MAX)
    options = decoder.LexiconDecoderOptions(
        beam_size=100,
        beam_size_token=len(tokens),
        beam_threshold=threshold,
        lm_weight=0.5 * 2.302585,
        word_score=1.0,
        unk_score=-torch.inf,
        sil_score=0.0,
        log_add=False,
        criterion_type=decoder.CriterionType.CTC,
    )
    search = decoder.LexiconDecoder(options, trie, model, space, 0, len(words), [], False)

    def decode(log_probs: Tensor) -> str:
        best = search.decode(log_probs.data_ptr(), *log_probs.shape)[0]
        return " ".join(words[x] for x in best.words if x >= 0)

    return decode


def best_text(decoder: ssvm.CtcDecoder, log_probs: Tensor, hotwords: Sequence[str] = ()) -> str:
    return decoder(log_probs[None], hotwords=hotwords)[0][0].text


def timed(decode: Decode, scores: Scores) -> tuple[list[str], float]:
    """The texts, and the seconds of the quickest of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        texts = [decode(x) for x in scores.log_probs]
        times.append(time.process_time() - start)
    return texts, min(times)


def systems(tokens: list[str], arpa: str, ngrams: NgramTable) -> Iterator[tuple[str, Decode]]:
    import pyctcdecode

    def greedy(log_probs: Tensor) -> str:
        space = ssvm.Ctc(log_probs[None])
        return "".join(tokens[x] for x in space.collapse(space.viterbi())[0]).replace("|", " ")

    words = [x for x in unigrams(ngrams) if set(tokens).issuperset(x)]
    yield "greedy", greedy
    yield "CtcDecoder", partial(best_text, ssvm.CtcDecoder(tokens, ngrams))
    yield "CtcDecoder, lexicon", partial(best_text, ssvm.CtcDecoder(tokens, ngrams, words))
    for threshold in 25, 15, 8:
        yield f"flashlight-text, threshold {threshold}", flashlight(tokens, arpa, words, threshold)
    for module in compat, pyctcdecode:
        decoder = module.build_ctcdecoder(tokens, arpa, words)
        yield module.__name__, lambda x, decoder=decoder: decoder.decode(x.numpy())


def compare(scores: Scores, arpa: str, ngrams: NgramTable) -> None:
    references = [x.split() for x in scores.texts]
    total = sum(map(len, references))
    print(f"{len(references)} utterances, {total} words, {sum(map(len, scores.log_probs))} frames")
    for name, decode in systems(scores.tokens, arpa, ngrams):
        texts, seconds = timed(decode, scores)
        errors = sum(edit_distance(x, y.split()) for x, y in zip(references, texts, strict=True))
        print(f"{name:32} word error {100 * errors / total:5.2f}%  {seconds:7.3f} s", flush=True)


def rare_words(texts: list[str], ngrams: NgramTable) -> set[str]:
    common = sorted(unigrams(ngrams), key=lambda x: -ngrams[x,][0])[:COMMON]
    return set(" ".join(texts).split()) - set(common)


def split_errors(references: list[str], texts: list[str], rare: set[str]) -> Counter[str]:
    """Every insertion counts against the other words."""
    counts = Counter[str]()
    for reference, text in zip(references, texts, strict=True):
        for wanted, found in kaldialign.align(reference.split(), text.split(), ""):
            kind = "rare" if wanted in rare else "other"
            counts[kind] += bool(wanted)
            counts[f"{kind} errors"] += wanted != found
    return counts


def hot_words(scores: Scores, ngrams: NgramTable) -> None:
    rare = rare_words(scores.texts, ngrams)
    decoder = ssvm.CtcDecoder(scores.tokens, ngrams)
    for hotwords in [], sorted(rare):
        texts, seconds = timed(partial(best_text, decoder, hotwords=hotwords), scores)
        counts = split_errors(scores.texts, texts, rare)
        print(
            f"{len(hotwords):4} hot words: {counts['rare errors']} of {counts['rare']} rare words "
            f"missed, {100 * counts['other errors'] / counts['other']:.2f}% error on the others, "
            f"{seconds:.3f} s"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("model")
    parser.add_argument("corpus", type=Path)
    parser.add_argument("language_model", type=Path)
    parser.add_argument("--split", choices=["dev", "test"], default="dev")
    parser.add_argument("--every", type=int, default=5, help="take every so-manyth utterance")
    options = parser.parse_args()
    ngrams = read_arpa(options.language_model)
    upper = 2 * sum(map(str.isupper, words := unigrams(ngrams))) > len(words)
    scores = network_scores(options.model, options.corpus, options.split, options.every, upper)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "lm.arpa")  # KenLM may have been built without zlib
        plain.write_text(read_text(options.language_model), encoding="utf-8")
        compare(scores, str(plain), ngrams)
    hot_words(scores, ngrams)


if __name__ == "__main__":
    main()
