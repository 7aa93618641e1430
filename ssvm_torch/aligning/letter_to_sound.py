"""Guesses a word's phones from its letters, having learned from a lexicon.

Each letter stands for a *chunk* of up to two phones, as `x` does for `K S`. EM on a `Graph` finds
the chunks of the lexicon's words (Jiampojamarn, Kondrak and Sherif, 2007). A network under a
`ChainLayer` then learns to label letters with chunks, by softmax-margin.
"""

import itertools
import json
import math
import random
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Self

import torch
from safetensors import safe_open
from safetensors.torch import save as to_bytes
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from tqdm import trange

from ssvm_torch.criteria.layers import ChainLayer
from ssvm_torch.files import staged
from ssvm_torch.formats.lexicon import Entries, Pronunciations
from ssvm_torch.scorers import Tdnn
from ssvm_torch.spaces import Graph

Chunk = tuple[str, ...]
_Pair = tuple[str, Chunk]  # a word's letters, and its phones

_WIDEST = 2  # phones in a chunk
_CHUNKS = 160  # the commonest are kept
_EM_WORDS, _BATCH = 5000, 64
_REACH = 3.0  # how far below the best guess's score another may lie


class LetterToSound:
    """Get one from `learn` or `read`."""

    def __init__(self, letters: str, chunks: Sequence[Sequence[str]]) -> None:
        self.letters = letters
        self.chunks = [tuple(x) for x in chunks]
        self._numbers = {x: i for i, x in enumerate(letters)}
        self.embedding = nn.Embedding(len(letters), 32)
        self.network = Tdnn(32, len(chunks), 128, (1, 1, 1, 2, 1), width=3, dropout=0)
        self.layer = ChainLayer(len(chunks))
        self._all = nn.ModuleList([self.embedding, self.network, self.layer])

    @classmethod
    def learn(cls, entries: Entries, steps: int | None = None) -> Self | None:
        """The same entries give the same model. None if no word's phones fit its letters."""
        spelt = ((_letters(word), x) for word, variants in entries.items() for x in variants)
        pairs = [(x, y) for x, y in spelt if 0 < len(y) <= _WIDEST * len(x)]
        if not pairs:
            return None
        chance = random.Random(0)
        steps = steps or min(max(len(pairs) // 4, 150), 600)
        pairs = chance.sample(pairs, min(len(pairs), steps * _BATCH))
        with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng([]):
            torch.manual_seed(0)
            chunked = _chunked(pairs)
            common = Counter(x for _, chunks in chunked for x in chunks).most_common(_CHUNKS)
            self = cls(
                "".join(sorted({x for word, _ in pairs for x in word})), [x for x, _ in common]
            )
            self._train(chunked, steps, chance)
        return self

    @classmethod
    def read(cls, path: Path) -> Self:
        with safe_open(path, "pt") as file, torch.random.fork_rng([]):
            self = cls(**json.loads(file.metadata()["units"]))
            self._all.load_state_dict({x: file.get_tensor(x) for x in file.keys()})  # noqa: SIM118
        return self

    def write(self, path: Path) -> None:
        units = json.dumps({"letters": self.letters, "chunks": self.chunks})
        with staged(path) as temporary:
            temporary.write_bytes(to_bytes(self._all.state_dict(), {"units": units}))

    @torch.no_grad()
    def __call__(self, word: str, count: int = 3) -> Pronunciations:
        """A few guesses, the best with a weight of 1. None for a word in another alphabet."""
        letters = [x for x in _letters(word) if x in self._numbers or x.isalpha()]
        if not letters or not set(letters) <= self._numbers.keys():
            return {}
        found: Pronunciations = {}
        paths = self.layer.space(self._scores(["".join(letters)])[0]).nbest(2 * count)
        for labels, score in zip(paths.labels[0].tolist(), paths.score[0].tolist(), strict=True):
            phones = tuple(x for label in labels for x in self.chunks[label])
            if phones and score > -math.inf:
                found.setdefault(phones, score)
        best = max(found.values(), default=0)
        kept = itertools.islice(found.items(), count)
        return {x: round(math.exp(y - best), 3) for x, y in kept if y >= best - _REACH}

    def _scores(self, words: Sequence[str]) -> tuple[Tensor, Tensor]:
        letters = _padded([self._numbers[x] for x in word] for word in words)
        lengths = torch.tensor([len(x) for x in words])
        return self.network(self.embedding(letters), lengths), lengths

    def _train(
        self, chunked: list[tuple[str, list[Chunk]]], steps: int, chance: random.Random
    ) -> None:
        numbers = {x: i for i, x in enumerate(self.chunks)}
        optimizer = torch.optim.AdamW(self._all.parameters(), weight_decay=0.05, fused=True)
        batches: list[list[tuple[str, list[Chunk]]]] = []
        for step in trange(steps, desc="Letters to sounds", leave=False, disable=None):
            if not batches:  # words of a length go together, so that little is padding
                order = sorted(chunked, key=lambda x: len(x[0]) + chance.random())
                batches = [order[i : i + _BATCH] for i in range(0, len(order), _BATCH)]
                chance.shuffle(batches)
            words, chunks = zip(*batches.pop(), strict=True)
            scores, lengths = self._scores(words)
            labels = _padded([numbers.get(x, -1) for x in row] for row in chunks)
            optimizer.param_groups[0]["lr"] = 4e-3 * min((step + 1) / 30, 1 - step / steps)
            optimizer.zero_grad()
            self.layer(scores, labels, lengths).backward()
            optimizer.step()


def _letters(word: str) -> str:
    """Accents are letters of their own, and so are the parts of a Korean syllable."""
    return unicodedata.normalize("NFD", word.lower())


def _padded(rows: Iterable[list[int]]) -> Tensor:
    return pad_sequence([torch.tensor(x) for x in rows], batch_first=True)


def _chunked(pairs: list[_Pair]) -> list[tuple[str, list[Chunk]]]:
    """Each word with the chunk of each of its letters. `pairs` are in random order."""
    letters = dict[str, int]()
    chunks = {Chunk(): 0}

    def batches(pairs: list[_Pair]) -> list[tuple[list[_Pair], Tensor, Tensor]]:
        """Words with as many phones share a graph, whose arcs each take some of the phones."""
        made = []
        for size, group in itertools.groupby(sorted(pairs, key=_size), _size):
            members = list(group)
            spans = _arcs(size)[:, :2].tolist()
            for part in (members[i : i + 2000] for i in range(0, len(members), 2000)):
                rows = ([letters.setdefault(x, len(letters)) for x in word] for word, _ in part)
                taken = [
                    [chunks.setdefault(x[a:b], len(chunks)) for a, b in spans] for _, x in part
                ]
                made.append((part, _padded(rows), torch.tensor(taken)))
        return made

    def space(part: list[_Pair], spelt: Tensor, taken: Tensor) -> Graph:
        arcs = _arcs(_size(part[0]))
        end = torch.full((_size(part[0]) + 1,), -math.inf)
        end[-1] = 0
        lengths = torch.tensor([len(word) for word, _ in part])
        return Graph(
            table[spelt[:, :, None], taken[:, None]], arcs, torch.zeros(len(arcs)), lengths, end=end
        )

    some, everything = batches(pairs[:_EM_WORDS]), batches(pairs)
    # Without a price on the other widths, EM would pair up phones wherever it could.
    prior = torch.tensor([-1.0 * (len(x) != 1) * (1 + len(x)) for x in chunks])
    table = prior.repeat(len(letters), 1)
    for _ in range(6):
        table.requires_grad_()
        for batch in some:
            space(*batch).log_partition().sum().backward()
        assert table.grad is not None
        table = (table.grad + 1e-3).log().log_softmax(1) + prior
    chunked = []
    for batch in everything:
        spans = _arcs(_size(batch[0][0]))[:, :2].tolist()
        for (word, phones), row in zip(
            batch[0], space(*batch).viterbi().labels.tolist(), strict=True
        ):
            chunked.append((word, [phones[slice(*spans[x])] for x in row[: len(word)]]))
    return chunked


def _size(pair: _Pair) -> int:
    return len(pair[1])


def _arcs(phones: int) -> Tensor:
    """A state counts the phones so far, and each arc has a label of its own."""
    spans = [(a, b) for a in range(phones + 1) for b in range(a, min(a + _WIDEST, phones) + 1)]
    return torch.tensor([(*x, i) for i, x in enumerate(spans)])
