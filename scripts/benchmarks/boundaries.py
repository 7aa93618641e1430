"""Aligns the given phones of some speakers, and compares the boundaries with their labels'.

python scripts/benchmarks/boundaries.py MODEL CORPUS 'dr7*' 'dr8*'
"""

import argparse
import fnmatch
from pathlib import Path

import numpy as np

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus
from ssvm_torch.recognizer.evaluation import boundary_distances


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", type=Path)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("speakers", nargs="+", help="shell patterns")
    arguments = parser.parse_args()
    model, off = ssvm.load(arguments.model), []
    for u in read_corpus(arguments.corpus).utterances:
        if u.intervals and any(fnmatch.fnmatch(u.speaker or "", x) for x in arguments.speakers):
            off += boundary_distances(model, u)
    if not off:
        parser.error("these speakers have no labels with times")
    shares = (f"{100 * np.mean(np.array(off) <= x):.1f}% within {x} ms" for x in (10, 20, 40))
    print(f"{len(off)} boundaries: {', '.join(shares)}")


if __name__ == "__main__":
    main()
