"""The Free Spoken Digit Dataset, split so that each speaker is in train, dev and test."""

import csv
from pathlib import Path

from ssvm_torch.corpora import read_corpus
from ssvm_torch.files import staged


def write_seen_speakers(root: Path, path: Path) -> None:
    """A manifest. Of the 50 takes of a digit, 0 to 9 are dev and 10 to 19 are test."""
    rows = [("audio", "text", "speaker", "split")]
    for utterance in read_corpus(root).utterances:
        take = utterance.audio.stem.rpartition("_")[2]
        split = {0: "dev", 1: "test"}.get(int(take) // 10, "train") if take.isdecimal() else "train"
        rows.append((str(utterance.audio), utterance.text or "", utterance.speaker or "", split))
    with staged(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
