"""A biaffine dependency parser on a frozen DistilBERT, trained through a DependencyTreeLayer.

    python scripts/examples/dependencies.py DATA

DATA holds train.conllu, dev.conllu and test.conllu, which may be gzipped. Each criterion trains the
same network, and only its last epoch sees test. It needs transformers.
"""

import argparse
import gzip
import itertools
import logging
import time
import warnings
from functools import partial
from pathlib import Path

import pytorch_lightning as pl
import torch
from entities import ENCODER, MODULES, Pairs, Sentences, cached_encode, spelling
from torch import Tensor, nn
from torch.utils.data import DataLoader

import ssvm_torch as ssvm
from ssvm_torch.lightning import collate

WORDS = 400  # in a batch


def read(folder: Path, split: str) -> tuple[Sentences, list[list[int]]]:
    """The words and their heads. Ranges such as 1-2, and empty nodes such as 8.1, are no words."""
    paths = [x for x in (folder / f"{split}.conllu", folder / f"{split}.conllu.gz") if x.is_file()]
    if not paths:
        raise SystemExit(f"{folder} has no {split}.conllu")
    content = paths[0].read_bytes()
    text = (gzip.decompress(content) if paths[0].suffix == ".gz" else content).decode("utf-8-sig")
    words: Sentences = []
    heads: list[list[int]] = []
    for number, line in enumerate(text.split("\n"), 1):
        fields = line.split("\t")
        if not line.strip() or line.startswith("#") or "-" in fields[0] or "." in fields[0]:
            continue
        if len(fields) != 10 or not fields[6].isdigit() or not (words or fields[0] == "1"):
            raise SystemExit(
                f"{paths[0]}, line {number}: expected a word's ten columns, with a head"
            )
        if fields[0] == "1":
            words.append([])
            heads.append([])
        words[-1].append(fields[1])
        heads[-1].append(int(fields[6]))
    return words, heads


def load(folder: Path, encoder: str, cache: Path | None) -> dict[str, Pairs]:
    """A word's features are every second layer of the encoder, and its spelling."""
    data = {}
    for split, (words, heads) in {x: read(folder, x) for x in ("train", "dev", "test")}.items():
        rows = zip(cached_encode(words, encoder, cache), words, heads, strict=True)
        data[split] = [
            (
                torch.cat([x[:, 1::2].flatten(1), torch.tensor([*map(spelling, said)])], 1),
                torch.tensor(tree),
            )
            for x, said, tree in rows
        ]
    return data


def loader(pairs: Pairs, shuffle: bool = False) -> DataLoader:
    """A batch has sentences of one length, so the network needs no mask."""
    order = sorted(torch.randperm(len(pairs)).tolist(), key=lambda i: len(pairs[i][1]))
    batches = []
    for length, group in itertools.groupby(order, lambda i: len(pairs[i][1])):
        same, size = list(group), max(WORDS // length, 1)
        batches += [[pairs[i] for i in same[k : k + size]] for k in range(0, len(same), size)]
    return DataLoader(batches, None, shuffle, collate_fn=collate)


class Biaffine(nn.Module):
    """From words [B, N, F] to arc scores [B, N + 1, N + 1] (Dozat and Manning 2017)."""

    def __init__(self, inputs: int, width: int = 256) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.Linear(inputs, width), nn.LayerNorm(width), nn.Dropout(0.3))
        self.root = nn.Parameter(torch.zeros(1, 1, width))
        self.lstm = nn.LSTM(width, width // 2, 2, batch_first=True, dropout=0.2, bidirectional=True)
        self.roles = nn.Sequential(nn.Dropout(0.2), nn.Linear(width, 2 * width), nn.LeakyReLU(0.1))
        self.arc = nn.Linear(width, width)  # its bias scores a word as anyone's head

    def forward(self, words: Tensor) -> Tensor:
        x = torch.cat([self.root.expand(len(words), -1, -1), self.project(words.float())], 1)
        heads, dependents = self.roles(self.lstm(x)[0]).chunk(2, dim=2)
        return heads @ self.arc(dependents).mT


def train(criterion: str, data: dict[str, Pairs], epochs: int) -> tuple[float, float]:
    """The unlabelled attachment scores of dev and test, punctuation included."""
    batches = loader(data["train"], shuffle=True)
    steps = epochs * len(batches)
    module = MODULES[criterion](
        Biaffine(data["train"][0][0].shape[1]),
        ssvm.DependencyTreeLayer(),
        optimizer=partial(torch.optim.AdamW, fused=True),
        scheduler=partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=3e-3, total_steps=steps),
        reduction="token_mean",
    )
    trainer = pl.Trainer(
        max_epochs=epochs,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, batches)
    tested = (trainer.test(module, loader(data[x]), verbose=False)[0] for x in ("dev", "test"))
    dev, test = (100 - x["test/error"] for x in tested)
    return dev, test


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder of the three files")
    parser.add_argument("--encoder", default=ENCODER, help="a name on Hugging Face, or a folder")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the encoder's output")
    parser.add_argument("--criteria", nargs="+", choices=MODULES, default=list(MODULES))
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    if arguments.epochs < 1:
        parser.error("--epochs must be at least 1")
    start = time.perf_counter()
    data = load(arguments.data, arguments.encoder, arguments.cache)
    print(f"Encoded in {time.perf_counter() - start:.0f} s\n")
    print("| Criterion | Dev UAS | Test UAS | Seconds |\n|---|---|---|---|", flush=True)
    for criterion in arguments.criteria:
        torch.manual_seed(arguments.seed)
        start = time.perf_counter()
        dev, test = train(criterion, data, arguments.epochs)
        seconds = time.perf_counter() - start
        print(f"| {criterion} | {dev:.1f} | {test:.1f} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(does not have many workers|no `val_dataloader`)")
    main()
