"""A synthetic corpus in which each phone is a tone."""

import itertools

import numpy as np
import soundfile

TONES = {"sil": 0, "a": 300, "b": 900, "k": 1800, "é": 3000}
WORDS = {"ab": "a b", "bake": "b a k", "k'é": "k é", "eb": "é b", "okay": "a k é"}
# A run that learns to spell these words in a few seconds.
SMALL_NETWORK = ["adaptation=input_mllr", "features.num_coefficients=6", "em.iterations=2"]
SMALL_NETWORK += ["model.encoder.channels=32", "model.encoder.dilations=[1,1]", "augment.speeds=[]"]
SMALL_NETWORK += ["data.batch_size=4", "solver.lr=0.01", "trainer.max_epochs=5"]
SMALL_NETWORK += ["tuning.scales=[]", "tuning.penalties=[]"]
SMALL_CTC = [
    "experiment=ctc_scratch",
    "features.num_bins=12",
    "model.scorer.channels=64",
    "model.scorer.dilations=[1,2,3]",
    "model.scorer.dropout=0",
    "data.batch_size=2",
    "augment.time_masks=0",
    "augment.feature_masks=0",
    "solver.lr=0.01",
    "trainer.max_epochs=12",
    "trainer.precision=32-true",
]


def say(phones, random, rate=16000):
    """The samples, and (start, end, phone) in seconds."""
    sizes = random.integers(6, 14, len(phones)) * rate // 100
    tones = [
        np.sin(2 * np.pi * TONES[x] * np.arange(n) / rate)
        for x, n in zip(phones, sizes, strict=True)
    ]
    samples = 0.3 * np.concatenate(tones) + 0.01 * random.standard_normal(sizes.sum())
    ends = sizes.cumsum()
    return samples, list(zip((ends - sizes) / rate, ends / rate, phones, strict=True))


def write_utterance(stem, random, words=4):
    text = random.choice(list(WORDS), words).tolist()
    phones = ["sil", *" ".join(WORDS[word] for word in text).split(), "sil"]
    samples, intervals = say(phones, random)
    stem.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(stem.with_suffix(".wav"), samples, 16000)
    lines = (f"{round(start * 1e7)} {round(end * 1e7)} {x}\n" for start, end, x in intervals)
    stem.with_suffix(".lab").write_text("".join(lines), encoding="utf-8")
    stem.with_suffix(".txt").write_text(" ".join(text) + "\n", encoding="utf-8")
    return text, intervals


def write_corpus(root):
    random = np.random.default_rng(0)
    for split, count in [("train", 24), ("dev", 4), ("test", 4)]:
        for i in range(count):
            write_utterance(root / split / f"{split}_speaker{i % 2}" / f"u{i}", random)
    return root


def write_lexicon(path):
    path.write_text("".join(f"{word} {phones}\n" for word, phones in WORDS.items()), "utf-8")
    return path


def write_digits(root):
    """Three words, named as the Free Spoken Digit Dataset names them."""
    random = np.random.default_rng(0)
    root.mkdir()
    for speaker, digit, take in itertools.product(
        ["low", "soft", "loud", "slow"], range(3), range(4)
    ):
        samples = say(["ab", "bk", "ka"][digit] * 2, random, 8000)[0]
        soundfile.write(root / f"{digit}_{speaker}_{take}.wav", 0.3 * samples, 8000)
    return root
