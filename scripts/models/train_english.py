"""Trains the model that ships as `english`.

    apt-get download pocketsphinx-en-us && dpkg -x pocketsphinx-en-us_*.deb sphinx
    pip install pocketsphinx
    python scripts/models/train_english.py MINI_LIBRISPEECH sphinx WORK

It leaves the model in WORK/english, whose files replace those in ssvm_torch/recognizer/english.
A step whose result is in WORK already is not done again.
"""

import argparse
import dataclasses
import gzip
import heapq
import json
import math
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import torch
from tqdm import tqdm

import ssvm_torch as ssvm
from ssvm_torch.aligning.letter_to_sound import LetterToSound
from ssvm_torch.aligning.network import AligningNetwork
from ssvm_torch.aligning.network_training import Batches, training_steps
from ssvm_torch.corpora import read_corpus
from ssvm_torch.files import staged, write_text
from ssvm_torch.formats.arpa import to_arpa
from ssvm_torch.formats.lexicon import read_lexicon
from ssvm_torch.language.ngrams import BEGIN, END
from ssvm_torch.recognizer.aligning_network import NETWORK, NetworkParts
from ssvm_torch.training.stages.aligning_network import aligned_examples, sounds_of

WORDS, BIGRAMS = 20_000, 200_000
STEPS = 15_000  # of the aligning network
_PAIRS = 2_000_000  # a pair of words is looked up if the product of their ranks is at most this
SETTINGS = [
    "experiment=words_gmm",
    "model.scorer.components=8",  # for its size
    "adaptation=none",  # so that one short recording needs no estimate of its speaker
    "em.speaker_adaptive=false",
]


def pruned_bigram(path: Path, vocabulary: list[str]) -> str:
    """The commonest words of a Sphinx model, and the pairs that differ most from their unigrams."""
    from pocketsphinx import LogMath, NGramModel

    model, unit = NGramModel.readfile(str(path)), LogMath().log_to_ln(1)
    scores = {x: model.prob([x]) for x in [*vocabulary, END]}
    words = heapq.nlargest(WORDS, scores, key=scores.__getitem__)
    total = sum(math.exp(unit * scores[x]) for x in words)
    alone = {x: math.exp(unit * scores[x]) / total for x in words}

    def pairs() -> Iterator[tuple[float, str, str, float]]:
        for rank, first in enumerate([BEGIN, *(x for x in words if x != END)], 1):
            for word in words[: _PAIRS // rank]:
                if (given := math.exp(unit * model.prob([word, first]))) > alone[word]:
                    gain = alone.get(first, alone[END]) * given * math.log(given / alone[word])
                    yield gain, first, word, given

    ngrams = {(x,): (math.log(p), 0.0) for x, p in alone.items()} | {(BEGIN,): (-99.0, 0.0)}
    taken, covered = defaultdict(float), defaultdict(float)
    for _, first, word, given in sorted(heapq.nlargest(BIGRAMS, pairs()), key=lambda x: x[1:]):
        ngrams[first, word] = _rounded(math.log(given)), 0.0
        taken[first] += given
        covered[first] += alone[word]
    for (word,) in [x for x in ngrams if len(x) == 1]:
        backoff = math.log(max(1 - taken[word], 1e-3) / (1 - covered[word]))
        ngrams[word,] = _rounded(ngrams[word,][0]), _rounded(backoff)
    return to_arpa(ngrams)


def _rounded(score: float) -> float:
    """To two places in the file's base of ten, which halves its compressed size."""
    return round(score / math.log(10), 2) * math.log(10)


def train_network(run: Path, corpus: Path) -> AligningNetwork:
    """From random weights, on the Gaussians' alignments. It takes half an hour on two cores."""
    model = ssvm.load(run)
    torch.manual_seed(0)
    network = AligningNetwork(sounds_of(model.tying))
    examples = aligned_examples(model, read_corpus(corpus)["train"], network)
    torch.set_num_threads(1)  # the other core degrades the speech
    steps = training_steps(network, Batches(examples, STEPS, 12, seed=0), lr=2e-3, workers=1)
    for _ in tqdm(steps, "Network", STEPS):
        pass
    return network


def pack(run: Path, network: Path, dictionary: Path, bigram: Path, folder: Path) -> None:
    """Compresses the texts, and leaves out the graph, which only decoding needs."""
    model = ssvm.load(run)
    model.refine_boundaries = model.guess_pronunciations = True
    model.config["english"] = True
    guesses = LetterToSound.learn(model.lexicon.entries, steps=6000)
    model.language = dataclasses.replace(model.language, letter_to_sound=guesses)
    model.aligning_network = NetworkParts(AligningNetwork.read(network))
    model.save(folder)
    for name, source in ("lexicon.txt", dictionary), ("language_model.arpa", bigram):
        (folder / name).unlink()
        (folder / f"{name}.gz").write_bytes(gzip.compress(source.read_bytes(), mtime=0))
    (folder / "graph.safetensors").unlink()
    config = json.loads((folder / "config.json").read_text())
    config["compact"] = True
    config["checksums"] = {k: x for k, x in config["checksums"].items() if (folder / k).exists()}
    write_text(folder / "config.json", json.dumps(config, separators=(",", ":")) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("sphinx", type=Path, help="Debian's pocketsphinx-en-us, unpacked")
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    work, sphinx = arguments.work, arguments.sphinx / "usr/share/pocketsphinx/model/en-us"
    dictionary, bigram = sphinx / "cmudict-en-us.dict", work / "bigram.arpa"
    if not bigram.exists():
        write_text(bigram, pruned_bigram(sphinx / "en-us.lm.bin", list(read_lexicon(dictionary))))
    files = {"root": arguments.corpus, "lexicon": dictionary, "language_model": bigram}
    given = [*SETTINGS, *(f"data.{k}={x}" for k, x in files.items()), f"run_dir={work}/run"]
    subprocess.run([sys.executable, "-m", "ssvm_torch", "train", *given, "resume=true"], check=True)
    if not (work / NETWORK).exists():
        train_network(work / "run", arguments.corpus).write(work / NETWORK)
    if not (work / "english").exists():
        with staged(work / "english") as folder:
            pack(work / "run", work / NETWORK, dictionary, bigram, folder)


if __name__ == "__main__":
    main()
