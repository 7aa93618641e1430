"""A small transducer over whole words, trained with and without a margin.

    python scripts/examples/transducer.py CORPUS

CORPUS is a corpus of a small vocabulary, such as AN4. If it has no dev set, a tenth of the training
speakers become one. The network learns by the transducer loss. Copies of it then go on for a few
epochs, one under each criterion, and beam search decodes dev and test.
"""

import argparse
import copy
import logging
import random
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import kaldialign
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import ssvm_torch as ssvm
from ssvm_torch.corpora import Utterance, read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.features import LogMel
from ssvm_torch.lightning import StructuredModule, collate

BANDS, WIDTH, STRIDE = 40, 160, 8
COST = ssvm.EditCost(nbest=4)
CRITERIA = {
    "transducer loss": ssvm.cml_loss,
    "hinge": partial(ssvm.hinge_loss, cost=COST),
    "softmax-margin": partial(ssvm.softmax_margin_loss, cost=COST),
    "expected errors": partial(ssvm.mbr_loss, cost=COST),
}

Pairs = list[tuple[Tensor, ssvm.Transcript]]
Sentences = list[list[str]]


class Encoder(nn.Module):
    """From log-mel frames to one vector for every 80 ms, which sees about 2 s."""

    def __init__(self) -> None:
        super().__init__()
        self.lower = nn.Sequential(
            nn.Conv1d(BANDS, 96, 5, 2, 2), nn.ReLU(),
            nn.Conv1d(96, WIDTH, 5, 2, 2), nn.ReLU(),
            nn.Conv1d(WIDTH, WIDTH, 3, 2, 1),
        )  # fmt: skip
        self.norms = nn.ModuleList(nn.LayerNorm(WIDTH) for _ in range(5))
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Conv1d(WIDTH, WIDTH, 5, padding=2), nn.ReLU(), nn.Dropout(0.2))
            for _ in self.norms
        )

    def forward(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x, lengths = self.lower(frames.mT).mT, (lengths + STRIDE - 1) // STRIDE
        inside = (torch.arange(x.shape[1], device=x.device) < lengths[:, None])[..., None]
        for norm, block in zip(self.norms, self.blocks, strict=True):
            x = x + block((norm(x) * inside).mT).mT
        return nn.functional.layer_norm(x, [WIDTH]), lengths


class Joiner(nn.Module):
    def __init__(self, labels: int) -> None:
        super().__init__()
        self.output = nn.Linear(WIDTH, labels)

    def forward(self, encoded: Tensor, predicted: Tensor) -> Tensor:
        return self.output((encoded + predicted).relu())


def predictor(labels: int) -> nn.Module:
    """It sees the last word alone, and the blank before the first."""
    embedding = nn.Embedding(labels, WIDTH)
    nn.init.normal_(embedding.weight, std=0.1)
    return nn.Sequential(nn.ZeroPad1d((1, 0)), embedding)


def words(utterance: Utterance) -> list[str]:
    if utterance.text is None:
        raise InputError(f"{utterance.name} has no text")
    return [x for x in utterance.text.split() if x not in ("<s>", "</s>")]


def disturbed(frames: Tensor) -> Tensor:
    """Stretches time and frequency a little, and hides two stretches of bands."""
    size = max(round(len(frames) * random.uniform(0.85, 1.15)), 1), BANDS + random.randint(-3, 3)
    x = nn.functional.interpolate(frames[None, None], size, mode="bilinear")[0, 0]
    x = nn.functional.pad(x, (0, BANDS - x.shape[1]))
    for _ in range(2):
        first = random.randrange(BANDS)
        x[:, first : first + random.randint(0, 7)] = 0
    return x


def train(
    networks: tuple[nn.Module, nn.Module],
    criterion: Callable[..., Tensor],
    pairs: Pairs,
    epochs: int,
    rate: float,
) -> StructuredModule:
    pairs = sorted(pairs, key=lambda x: len(x[0]))
    batches = [pairs[i : i + 8] for i in range(0, len(pairs), 8)]
    module = StructuredModule(
        *copy.deepcopy(networks),
        criterion,
        partial(torch.optim.AdamW, weight_decay=0.1, fused=True),
        partial(
            torch.optim.lr_scheduler.OneCycleLR, max_lr=rate, total_steps=epochs * len(batches)
        ),
    )
    trainer = pl.Trainer(
        max_epochs=epochs,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loader = DataLoader(
        batches, None, True, collate_fn=lambda x: collate([(disturbed(a), b) for a, b in x])
    )
    trainer.fit(module, loader)
    return module


@torch.no_grad()
def transcribe(module: StructuredModule, recordings: list[Tensor], names: list[str]) -> Sentences:
    module.eval()
    heard = [module(frames[None]).viterbi().labels[0].tolist() for frames in recordings]
    module.train()
    return [[names[i] for i in row] for row in heard]


def report(
    name: str, said: dict[str, Sentences], heard: dict[str, Sentences], control: Sentences | None
) -> None:
    """The intervals hold 95% of the rates of resampled utterances."""
    cells = []
    for split in ("dev", "test"):
        found = kaldialign.bootstrap_wer_ci(said[split], heard[split])
        cells.append(f"{100 * found['wer']:.1f} ± {100 * found['ci95']:.1f}")
    paired = control and kaldialign.bootstrap_wer_ci(said["test"], control, heard["test"])
    cells.append(f"{100 * paired['p_s2_improv_over_s1']:.0f}%" if paired else "")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--epochs", type=int, default=100, help="under the transducer loss")
    parser.add_argument("--more", type=int, default=3, help="epochs under each criterion")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    if min(arguments.epochs, arguments.more) < 1:
        parser.error("--epochs and --more must be at least 1")
    corpus, front_end = read_corpus(arguments.corpus).cut("dev", 0.1), LogMel(BANDS)
    splits = {name: corpus[name] for name in ("train", "dev", "test")}
    if not all(splits.values()):
        raise InputError(f"{arguments.corpus}: needs utterances for train, dev and test")
    said = {name: [*map(words, own)] for name, own in splits.items()}
    frames = {name: [front_end.read(x.source)[0] / 3 for x in own] for name, own in splits.items()}
    names = ["", *sorted({word for row in said["train"] for word in row})]
    texts = [ssvm.Transcript(torch.tensor([*map(names.index, row)])) for row in said["train"]]
    pairs = list(zip(frames["train"], texts, strict=True))

    def heard_by(module: StructuredModule) -> dict[str, Sentences]:
        return {x: transcribe(module, frames[x], names) for x in ("dev", "test")}

    pl.seed_everything(arguments.seed, verbose=False)
    networks = Encoder(), ssvm.TransducerLayer(predictor(len(names)), Joiner(len(names)))
    first = train(networks, ssvm.cml_loss, pairs, arguments.epochs, 3e-3)
    print("| Then | Dev | Test | Better on test than the transducer loss |\n|---|---|---|---|")
    report("nothing", said, heard_by(first), None)
    control = None
    for name, criterion in CRITERIA.items():
        pl.seed_everything(arguments.seed, verbose=False)
        heard = heard_by(train((first.scorer, first.layer), criterion, pairs, arguments.more, 3e-4))
        report(name, said, heard, control)
        control = control or heard["test"]


if __name__ == "__main__":
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(does not have many workers|no `val_dataloader`)")
    try:
        main()
    except InputError as error:
        raise SystemExit(str(error)) from None
