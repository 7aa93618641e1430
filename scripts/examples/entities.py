"""Named entities in WNUT 2017, with a frozen DistilBERT under a BiLSTM and a ChainLayer.

    python scripts/examples/entities.py DATA

DATA holds train.conll, dev.conll and test.conll. Each criterion is trained, with its cost and its
epoch chosen by F1 on dev, and only the chosen models see test. It needs transformers.
"""

import argparse
import copy
import hashlib
import logging
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.utils.data import DataLoader

import ssvm_torch as ssvm
from ssvm_torch.lightning import CmlModule, HingeModule, SoftmaxMarginModule, collate

ENCODER = "distilbert/distilbert-base-uncased"
MODULES = {"CML": CmlModule, "hinge": HingeModule, "softmax-margin": SoftmaxMarginModule}
MISS_COSTS = (1.0, 8.0)  # of tagging a word of an entity O; any other error costs 1

Sentences = list[list[str]]
Pairs = list[tuple[Tensor, Tensor]]


def read(path: Path) -> tuple[Sentences, Sentences]:
    """The words and the tags of a file with a word and its tag on each line."""
    words: Sentences = [[]]
    tags: Sentences = [[]]
    for number, line in enumerate(path.read_text("utf-8").split("\n"), 1):
        if line.strip():
            if len(fields := line.strip().split("\t")) != 2:
                raise SystemExit(f"{path}, line {number}: expected a word, a tab and a tag")
            words[-1].append(fields[0])
            tags[-1].append(fields[1])
        elif words[-1]:
            words.append([])
            tags.append([])
    return [x for x in words if x], [x for x in tags if x]


@torch.no_grad()
def encode(sentences: Sentences, name: str) -> list[Tensor]:
    """For each sentence, each layer's output at each word's first piece: [words, layers, H]."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name).eval()

    def plain(word: str) -> str:
        """A link would be dozens of pieces, and a word of control characters none."""
        if word.startswith(("http://", "https://")):
            return "http"
        return word if tokenizer.tokenize(word) else tokenizer.unk_token

    sentences = [[plain(word) for word in words] for words in sentences]
    sizes = [len(x) for x in tokenizer(sentences, is_split_into_words=True).input_ids]
    order, encoded = sorted(range(len(sizes)), key=sizes.__getitem__), {}
    for first in range(0, len(order), 32):
        chosen = order[first : first + 32]
        pieces = tokenizer(
            [sentences[i] for i in chosen],
            is_split_into_words=True,
            padding=True,
            return_tensors="pt",
        )
        output = model(pieces.input_ids, pieces.attention_mask, output_hidden_states=True)
        layers = torch.stack(output.hidden_states[1:], dim=2)
        for row, i in enumerate(chosen):
            owners = pieces.word_ids(row)
            firsts = [owners.index(word) for word in range(len(sentences[i]))]
            encoded[i] = layers[row, firsts].half()
    return [encoded[i] for i in range(len(sentences))]


def cached_encode(sentences: Sentences, name: str, cache: Path | None) -> list[Tensor]:
    if cache is None:
        return encode(sentences, name)
    file = cache / f"{hashlib.sha256(repr((name, sentences)).encode()).hexdigest()[:16]}.pt"
    if not file.exists():
        cache.mkdir(parents=True, exist_ok=True)
        torch.save(encode(sentences, name), file.with_suffix(".partial"))
        file.with_suffix(".partial").replace(file)
    return torch.load(file)


def spelling(word: str) -> list[bool]:
    """What an uncased encoder cannot see."""
    return [word[0].isupper(), word.isupper(), word.islower(), word[1:] != word[1:].lower()]


def features(sentences: Sentences, layers: list[Tensor]) -> list[Tensor]:
    """[words, F] for each sentence: the mean of the upper half of the layers, and the spelling."""
    return [
        torch.cat(
            [x[:, x.shape[1] // 2 :].float().mean(1), torch.tensor([*map(spelling, words)])], 1
        )
        for words, x in zip(sentences, layers, strict=True)
    ]


class Head(nn.Module):
    def __init__(self, inputs: int, tags: int, width: int = 96) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.Dropout(0.2), nn.Linear(inputs, 2 * width), nn.Dropout(0.3))
        self.lstm = nn.LSTM(2 * width, width, bidirectional=True, batch_first=True)
        self.output = nn.Sequential(nn.Dropout(0.3), nn.Linear(2 * width, tags))

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        packed = pack_padded_sequence(self.project(x), lengths.cpu(), True, enforce_sorted=False)
        return self.output(pad_packed_sequence(self.lstm(packed)[0], batch_first=True)[0])


def spans(tags: list[str]) -> set[tuple[int, int, str]]:
    """The first word, last word and type of each entity. A stray I- begins one, as in conlleval."""
    found: list[tuple[int, int, str]] = []
    for i, tag in enumerate(tags):
        if tag.startswith("I-") and found and found[-1][1:] == (i - 1, tag[2:]):
            found[-1] = (found[-1][0], i, tag[2:])
        elif tag != "O":
            found.append((i, i, tag[2:]))
    return set(found)


@dataclass
class Score:
    """Of whole entities, in percent, and how many sentences break the rules of BIO."""

    precision: float
    recall: float
    f1: float
    illegal: int


def score(wanted: Sentences, found: Sentences) -> Score:
    pairs = [(spans(a), spans(b)) for a, b in zip(wanted, found, strict=True)]
    right = 100 * sum(len(a & b) for a, b in pairs)
    true, claimed = sum(len(a) for a, _ in pairs), sum(len(b) for _, b in pairs)
    illegal = sum(any(tags[first][0] != "B" for first, _, _ in spans(tags)) for tags in found)
    f1 = 2 * right / max(true + claimed, 1)
    return Score(right / max(claimed, 1), right / max(true, 1), f1, illegal)


@torch.no_grad()
def evaluate(module: nn.Module, pairs: Pairs, tags: list[str]) -> Score:
    was_training, found = module.training, []
    module.eval()
    for inputs, lengths, _ in DataLoader(pairs, 128, collate_fn=collate):
        labels = module(inputs.to(module.device), lengths).viterbi().labels
        found += [row[:n] for row, n in zip(labels.tolist(), lengths.tolist(), strict=True)]
    module.train(was_training)
    wanted = [labels.tolist() for _, labels in pairs]
    return score(*([[tags[i] for i in row] for row in rows] for rows in (wanted, found)))


class KeepBest(pl.Callback):
    """Ends training with the weights of the epoch that had the best F1 on dev."""

    def __init__(self, dev: Pairs, tags: list[str]) -> None:
        self.dev, self.tags, self.f1, self.epoch = dev, tags, -1.0, 0
        self.state: dict[str, Any] = {}

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if (f1 := evaluate(module, self.dev, self.tags).f1) > self.f1:
            self.f1, self.epoch = f1, trainer.current_epoch + 1
            self.state = copy.deepcopy(module.state_dict())

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        module.load_state_dict(self.state)


def train(
    criterion: str, miss: float | None, data: dict[str, Pairs], tags: list[str], epochs: int
) -> tuple[nn.Module, KeepBest]:
    head = Head(data["train"][0][0].shape[1], len(tags))
    layer = ssvm.ChainLayer.for_tags(tags, scheme="BIO")
    options: dict[str, Any] = {"optimizer": partial(torch.optim.AdamW, lr=2e-3)}
    if miss is not None:
        cost = 1 - torch.eye(len(tags))  # [reference, path]
        cost[:, tags.index("O")] *= miss
        options["cost"] = cost
    module, best = MODULES[criterion](head, layer, **options), KeepBest(data["dev"], tags)
    trainer = pl.Trainer(
        max_epochs=epochs,
        devices=1,
        gradient_clip_val=5.0,
        callbacks=[best],
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, DataLoader(data["train"], 32, shuffle=True, collate_fn=collate))
    return module, best


def load(folder: Path, encoder: str, cache: Path | None) -> tuple[dict[str, Pairs], list[str]]:
    files = {name: folder / f"{name}.conll" for name in ("train", "dev", "test")}
    for file in files.values():
        if not file.is_file():
            raise SystemExit(f"{file} does not exist")
    splits = {name: read(file) for name, file in files.items()}
    tags = sorted({tag for _, rows in splits.values() for row in rows for tag in row})
    inputs = {
        name: features(words, cached_encode(words, encoder, cache))
        for name, (words, _) in splits.items()
    }
    deviation, mean = torch.std_mean(torch.cat(inputs["train"]), 0)
    return {
        name: [
            ((x - mean) / deviation.clamp_min(1e-3), torch.tensor([*map(tags.index, row)]))
            for x, row in zip(inputs[name], rows, strict=True)
        ]
        for name, (_, rows) in splits.items()
    }, tags


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder of the three files")
    parser.add_argument("--encoder", default=ENCODER, help="a name on Hugging Face, or a folder")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the encoder's output")
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    if arguments.epochs < 1:
        parser.error("--epochs must be at least 1")
    data, tags = load(arguments.data, arguments.encoder, arguments.cache)

    chosen: dict[str, tuple[nn.Module, KeepBest, float | None]] = {}
    for criterion in MODULES:
        for miss in [None] if criterion == "CML" else MISS_COSTS:
            torch.manual_seed(arguments.seed)
            module, best = train(criterion, miss, data, tags, arguments.epochs)
            name = criterion if miss is None else f"{criterion}, a miss costs {miss:g}"
            print(f"{name}: dev F1 {best.f1:.1f} at epoch {best.epoch}", flush=True)
            if criterion not in chosen or best.f1 > chosen[criterion][1].f1:
                chosen[criterion] = module, best, miss

    print(f"\nChosen on dev: {max(chosen, key=lambda name: chosen[name][1].f1)}\n")
    print("| Criterion | Cost of a miss | Dev F1 | Test precision | Recall | F1 | Illegal |")
    print("|---|---|---|---|---|---|---|")
    for criterion, (module, best, miss) in chosen.items():
        test = evaluate(module, data["test"], tags)
        figures = " | ".join(f"{x:.1f}" for x in (best.f1, test.precision, test.recall, test.f1))
        print(f"| {criterion} | {f'{miss:g}' if miss else ''} | {figures} | {test.illegal} |")


if __name__ == "__main__":
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(does not have many workers|no `val_dataloader`)")
    main()
