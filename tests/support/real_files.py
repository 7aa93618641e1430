"""Writes small folders of recordings and texts."""

import numpy as np
import soundfile

from ssvm_torch.corpora import read_corpus

RATE = 16000


# Noise, and then a tone that a coder with a variable rate spends little on.
SOUND = np.concatenate(
    [np.random.default_rng(0).uniform(-0.3, 0.3, RATE), 0.3 * np.sin(np.arange(3 * RATE) / 9)]
).astype(np.float32)


def folder(root, **files):
    """`a_txt="..."` writes a.txt, and `a_wav=None` four seconds of sound."""
    for name, text in files.items():
        path = root / ".".join(name.rsplit("_", 1))
        soundfile.write(path, SOUND, RATE) if text is None else path.write_text(text, "utf-8")
    return root


def said(root):
    return [(u.speaker, u.source.span, u.text) for u in read_corpus(root).utterances]
