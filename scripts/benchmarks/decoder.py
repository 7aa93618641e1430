"""Measures the word decoder at a real vocabulary, on one thread.

    pip install -e '.[bench]'
    python scripts/benchmarks/decoder.py whole|kaldi MODEL CORPUS

`whole` runs `ssvm eval` at the model's beam and at a wide one. `kaldi` times the search alone,
beside Kaldi's FasterDecoder on the same graph and scores. The graph has to be written out for
Kaldi, which is affordable for biphones and for triphones within words.
"""

import argparse
import json
import math
import os
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import kaldialign
import kaldifst
import numpy as np
import torch

import ssvm_torch as ssvm
from ssvm_torch.corpora import Utterance, read_corpus
from ssvm_torch.language.graphs import INSIDE, StateArcs
from ssvm_torch.recognizer import WordRecognizer

_ARC = np.dtype([("input", "i4"), ("output", "i4"), ("cost", "f4"), ("target", "i4")])
_STATE = np.dtype([("cost", "f4"), ("first", "u4"), ("counts", "u4", 3)])


def whole(folder: Path, utterances: list[Utterance]) -> None:
    """The time includes starting Python, loading the model, and any speaker adaptation."""
    model, seconds = ssvm.load(folder), sum(x.duration for x in utterances)
    with tempfile.TemporaryDirectory() as name:
        for x in utterances:
            stem = Path(name, "corpus", x.speaker or "", x.audio.name)
            stem.parent.mkdir(parents=True, exist_ok=True)
            stem.symlink_to(x.audio.resolve())
            stem.with_suffix(".txt").write_text(x.text or "", encoding="utf-8")
        model.config["model"].update(beam=model.beam + 5, max_active=4 * model.max_active)
        model.save(Path(name, "wide"))
        for label, path in ("own beam", folder), ("wide beam", Path(name, "wide")):
            command = [sys.executable, "-m", "ssvm_torch", "eval", path, f"{name}/corpus", "--json"]
            start, one = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
            child = subprocess.Popen(command, stdout=subprocess.PIPE, env=one)
            rate, usage = json.load(child.stdout)["wer"], os.wait4(child.pid, 0)[2]
            speed, peak = seconds / (time.perf_counter() - start), usage.ru_maxrss * 1024 / 1e9
            print(f"{label}: {speed:.1f} times real time, {peak:.2f} GB, word error {rate:.2f}%")


def write_hclg(model: WordRecognizer, path: Path) -> None:
    """The model's graph as Kaldi has one: labels from 1, and epsilons only between words."""
    graph, scale = model.language.decoder.states, model.acoustic_scale.item()
    sources, targets, labels, units = (x.numpy() for x in StateArcs(*graph.arcs.int().unbind(1)))
    stays, weights = graph.stays.numpy(), graph.weights.numpy().copy()
    if model.transitions is not None:
        weights += np.where(units < 0, scale * model.transitions.numpy()[labels, 1 - stays], 0)
    emitting = np.flatnonzero(units < 0)
    emitting = emitting[sources[emitting].argsort(kind="stable")]
    first = sources[emitting].searchsorted(np.arange(len(graph.end) + 1))
    exits, words = (
        np.flatnonzero((units >= 0) & stays),
        model.language.decoder.graph.unit_columns.words,
    )
    inside = words.numpy()[units[exits]] == INSIDE
    inner, outer, starts = exits[inside], exits[~inside], np.flatnonzero(graph.start.isfinite())
    # Within a word, a phone's last state takes over the arcs of the junction after it.
    counts = np.diff(first)[targets[inner]]
    places = np.repeat(first[targets[inner]] - counts.cumsum() + counts, counts)
    copied = emitting[places + np.arange(len(places))]
    merged = np.zeros(len(graph.end), bool)
    merged[targets[inner]] = True
    taken = np.concatenate([own := emitting[~merged[sources[emitting]]], copied])
    begin = np.full(len(starts), len(graph.end))
    origins = np.concatenate([sources[own], sources[inner].repeat(counts), sources[outer], begin])
    outputs, arcs = graph.outputs.numpy()[outer], np.zeros(len(origins), _ARC)
    penalties = model.insertion_penalty.item() * (outputs >= 0)
    arcs["input"][: len(taken)] = labels[taken] + 1
    arcs["output"][len(taken) : len(taken) + len(outer)] = outputs + 1
    arcs["target"] = np.concatenate([targets[taken], targets[outer], starts])
    arcs["cost"] = -np.concatenate(
        [weights[taken], weights[outer] - penalties, graph.start.numpy()[starts]]
    )
    states = np.zeros(len(graph.end) + 1, _STATE)
    states["cost"] = np.append(-graph.end.numpy(), math.inf)
    for k, chosen in enumerate([slice(None), arcs["input"] == 0, arcs["output"] == 0]):
        states["counts"][:, k] = np.bincount(origins[chosen], minlength=len(states))
    states["first"] = states["counts"][:, 0].cumsum() - states["counts"][:, 0]
    names, sizes = (5, b"const", 8, b"standard"), (len(states) - 1, len(states), len(arcs))
    header = struct.pack("<ii5si8siiQqqq", 2125659606, *names, 2, 0, 1, *sizes)  # OpenFst's
    path.write_bytes(header + states.tobytes() + arcs[origins.argsort(kind="stable")].tobytes())
    phone_arcs = len(model.language.decoder.graph.arcs)
    print(f"{phone_arcs:,} arcs of phones are {len(arcs):,} arcs for Kaldi")


def kaldi(folder: Path, utterances: list[Utterance]) -> None:
    """Each finds the best path and its words. They take turns, an utterance at a time."""
    from kaldi_decoder import DecodableCtc, FasterDecoder, FasterDecoderOptions

    model = ssvm.load(folder)
    with tempfile.TemporaryDirectory() as name:
        write_hclg(model, Path(name, "HCLG.fst"))
        fst = kaldifst.StdConstFst.read(f"{name}/HCLG.fst")
    with model.evaluating():
        scores = [
            model.searcher.first_pass(model.acoustic, model.front_end.read(x.source)[0]).emissions
            for x in utterances
        ]
    said = [model.tokens((x.text or "").split()) for x in utterances]

    def ours(emissions: torch.Tensor) -> list[str]:
        return [
            x.word
            for x in model.searcher.beam_search(model.language.decoder, emissions).links
            if x.word
        ]

    def theirs(scaled: DecodableCtc) -> list[str]:
        decoder.decode(scaled)
        outputs = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])[2]
        return [model.lexicon.words[x - 1] for x in outputs]

    for beam in model.beam - np.array([6.0, 4.0, 2.0, 0.0]):
        model.beam = float(beam)
        decoder = FasterDecoder(fst, FasterDecoderOptions(model.beam, model.max_active))
        seconds, errors = np.zeros((2, 2))
        for emissions, words in zip(scores, said, strict=True):
            scaled = DecodableCtc(values := (emissions * model.acoustic_scale).numpy())
            for k, (search, given) in enumerate([(ours, emissions), (theirs, scaled)]):
                start, found = time.perf_counter(), search(given)
                seconds[k] += time.perf_counter() - start
                errors[k] += kaldialign.edit_distance(words, model.tokens(found))["total"]
            del scaled, values
        rates = 100 * errors / sum(map(len, said))
        print(
            f"beam {model.beam:g}: ours {seconds[0]:.2f} s, word error {rates[0]:.2f}%; "
            f"Kaldi's {seconds[1]:.2f} s, {rates[1]:.2f}%; ratio {seconds[1] / seconds[0]:.2f}"
        )


def main() -> None:
    suites = {"whole": whole, "kaldi": kaldi}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=suites)
    parser.add_argument("model", type=Path)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--every", type=int, default=5, help="takes every so many utterances")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    utterances = read_corpus(arguments.corpus)[arguments.split][:: arguments.every]
    print(f"{len(utterances)} utterances, {sum(x.duration for x in utterances):.0f} s")
    suites[arguments.suite](arguments.model, utterances)


if __name__ == "__main__":
    main()
