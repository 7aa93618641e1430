"""Tags parts of speech from sparse indicator features, as CRFsuite does.

    python scripts/examples/part_of_speech.py DATA [--crfsuite] [--frank-wolfe]

DATA holds train.tsv, dev.tsv and test.tsv: a word and its tag on each line, separated by a tab, and
an empty line after each sentence. One tagger is trained with each criterion. The best on dev is
then tested. docs/sparse.md has the results.
"""

import argparse
import importlib.util
import logging
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim.lr_scheduler import LinearLR
from torch.utils.data import DataLoader

import ssvm_torch as ssvm
from ssvm_torch.lightning import CmlModule, HingeModule, SoftmaxMarginModule, SolverModule, collate
from ssvm_torch.solvers import FrankWolfe, LazyAdam

Sentence = tuple[list[list[str]], list[str]]  # each word's features, and its tag
Tagger = Callable[[Sequence[Sentence]], list[list[str]]]

BATCH_SIZE = 64
# Each criterion's module and learning rate.
CRITERIA = {
    "hinge": (partial(HingeModule, margin=4.0), 0.05),
    "softmax-margin": (partial(SoftmaxMarginModule, margin=4.0), 0.05),
    "CML": (CmlModule, 0.05),
}


@cache
def shape(word: str) -> str:
    """Such as Xx-d for Boeing-747."""
    kinds = (
        "X" if x.isupper() else "x" if x.isalpha() else "d" if x.isdigit() else x for x in word
    )
    return re.sub(r"(.)\1+", r"\1", "".join(kinds))


def features(words: list[str]) -> list[list[str]]:
    """The names of each word's indicator features. Every word has equally many."""
    lower = ["<s>", "<s>", *(x.lower() for x in words), "</s>", "</s>"]
    shapes = ["<s>", "<s>", *map(shape, words), "</s>", "</s>"]
    return [
        [
            "bias",
            *(f"word{i}={lower[t + i]}" for i in (-2, -1, 0, 1, 2)),
            *(f"shape{i}={shapes[t + i]}" for i in (-1, 0, 1)),
            *(f"prefix{n}={lower[t][:n]}" for n in (1, 2, 3)),
            *(f"suffix{n}={lower[t][-n:]}" for n in (1, 2, 3, 4)),
        ]
        for t in range(2, len(words) + 2)
    ]


def read(path: Path) -> list[Sentence]:
    sentences, words, tags = [], [], []
    for number, line in enumerate([*path.read_text("utf-8").split("\n"), ""], 1):
        if line:
            if len(fields := line.split("\t")) < 2:
                raise ValueError(f"{path}:{number}: expected a word, a tab and a tag")
            words.append(fields[0])
            tags.append(fields[1])
        elif words:
            sentences.append((features(words), tags))
            words, tags = [], []
    if not sentences:
        raise ValueError(f"{path}: no sentences")
    return sentences


class Indicators(nn.Module):
    """Adds up a row of weights for each feature: ids [B, T, K] to scores [B, T, C]."""

    def __init__(self, num_features: int, num_tags: int) -> None:
        super().__init__()
        self.table = nn.EmbeddingBag.from_pretrained(
            torch.zeros(num_features, num_tags), False, mode="sum", sparse=True, padding_idx=0
        )

    def forward(self, ids: Tensor) -> Tensor:
        return self.table(ids.flatten(0, 1)).unflatten(0, ids.shape[:2])


class Numbering:
    """Numbers the training set's tags and features. 0 is padding, and any feature not seen."""

    def __init__(self, train: Sequence[Sentence]) -> None:
        names = dict.fromkeys(name for words, _ in train for word in words for name in word)
        self.features = {name: i for i, name in enumerate(names, 1)}
        self.tags = sorted({tag for _, tags in train for tag in tags})

    def ids(self, words: list[list[str]]) -> Tensor:
        return torch.tensor([[self.features.get(name, 0) for name in word] for word in words])

    def pair(self, sentence: Sentence) -> tuple[Tensor, Tensor]:
        return self.ids(sentence[0]), torch.tensor([self.tags.index(x) for x in sentence[1]])


def train_module(train: Sequence[Sentence], make: Callable, epochs: int) -> Tagger:
    """`make` takes a scorer and a layer, and gives a Lightning module."""
    torch.manual_seed(0)
    numbering = Numbering(train)
    pairs = [numbering.pair(x) for x in train]
    scorer = Indicators(len(numbering.features) + 1, len(numbering.tags))
    module: LightningModule = make(scorer, ssvm.ChainLayer(len(numbering.tags)))
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", barebones=True)
    trainer.fit(module, DataLoader(pairs, BATCH_SIZE, shuffle=True, collate_fn=collate))

    def tag(sentences: Sequence[Sentence]) -> list[list[str]]:
        inputs = [numbering.ids(words) for words, _ in sentences]
        paths: Any = trainer.predict(module, DataLoader(inputs, 256, collate_fn=collate))
        rows = (row for path in paths for row in path.labels.tolist())
        return [[numbering.tags[i] for i in row if i >= 0] for row in rows]

    return tag


def train_by_gradient(train: Sequence[Sentence], criterion: str, epochs: int) -> Tagger:
    module, lr = CRITERIA[criterion]
    steps = epochs * -(-len(train) // BATCH_SIZE)

    def falling(optimizer: torch.optim.Optimizer) -> dict[str, Any]:
        return {"scheduler": LinearLR(optimizer, 1.0, 0.0, steps), "interval": "step"}

    make = partial(module, optimizer=partial(LazyAdam, lr=lr), scheduler=falling)
    return train_module(train, make, epochs)


def train_by_frank_wolfe(train: Sequence[Sentence]) -> Tagger:
    solver = partial(FrankWolfe, C=0.1, tolerance=0.1)
    return train_module(train, partial(SolverModule, solver=solver, steps_per_epoch=100), 1)


def train_crfsuite(train: Sequence[Sentence]) -> Tagger:
    import pycrfsuite

    trainer = pycrfsuite.Trainer("lbfgs", {"c1": 0.1, "c2": 0.1, "max_iterations": 100}, False)
    for words, tags in train:
        trainer.append(words, tags)
    tagger = pycrfsuite.Tagger()
    with tempfile.TemporaryDirectory() as folder:
        trainer.train(f"{folder}/model")
        tagger.open(f"{folder}/model")  # which reads all of it
    return lambda sentences: [tagger.tag(words) for words, _ in sentences]


def accuracy(tagger: Tagger, sentences: Sequence[Sentence]) -> float:
    pairs = zip(tagger(sentences), sentences, strict=True)
    right = [a == b for found, (_, tags) in pairs for a, b in zip(found, tags, strict=True)]
    return 100 * sum(right) / len(right)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--epochs", type=int, default=4, help="passes for each criterion")
    parser.add_argument("--crfsuite", action="store_true", help="also train python-crfsuite")
    parser.add_argument(
        "--frank-wolfe", action="store_true", help="also solve the SVM to a 10%% gap"
    )
    options = parser.parse_args(arguments)
    if options.epochs < 1:
        parser.error("--epochs must be at least 1")
    if options.crfsuite and not importlib.util.find_spec("pycrfsuite"):
        parser.error("--crfsuite needs python-crfsuite: pip install python-crfsuite")
    try:
        train, dev, test = (read(options.data / f"{x}.tsv") for x in ("train", "dev", "test"))
    except (OSError, ValueError) as error:
        parser.error(str(error))

    ways: dict[str, Callable[[Sequence[Sentence]], Tagger]] = {
        name: partial(train_by_gradient, criterion=name, epochs=options.epochs) for name in CRITERIA
    }
    if options.frank_wolfe:
        ways["hinge, FrankWolfe"] = train_by_frank_wolfe
    ours = list(ways)
    if options.crfsuite:
        ways["CRFsuite"] = train_crfsuite
    taggers, on_dev = {}, {}
    print(f"{'':20}{'dev %':>8}{'seconds':>10}{'CPU seconds':>14}")
    for name, way in ways.items():
        began, used = time.perf_counter(), time.process_time()
        taggers[name] = way(train)
        seconds, used = time.perf_counter() - began, time.process_time() - used
        on_dev[name] = accuracy(taggers[name], dev)
        print(f"{name:20}{on_dev[name]:8.2f}{seconds:10.1f}{used:14.1f}", flush=True)
    chosen = max(ours, key=on_dev.__getitem__)
    for name in [chosen, *(x for x in ways if x not in ours)]:
        print(f"Test accuracy of {name}: {accuracy(taggers[name], test):.2f}")


if __name__ == "__main__":
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    main()
