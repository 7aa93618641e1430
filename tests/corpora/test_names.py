"""File names that are not UTF-8 give valid, distinct names, and their files still open."""

import json
import os
import shutil

import kaldi_native_io
import numpy as np
import pytest
from real_files import SOUND, folder

from ssvm_torch.corpora import Reading, read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.formats.audio import read_audio

ACUTE = os.fsdecode(b"caf\xe9")
GRAVE = os.fsdecode(b"caf\xe8")


def recordings(root, *names):
    first = folder(root, first_wav=None) / "first.wav"
    for name in names:
        (root / name).parent.mkdir(exist_ok=True)
        shutil.copy(first, root / f"{name}.wav")
    first.unlink()
    return root


def test_names_and_speakers_stay_apart(tmp_path):
    root = recordings(tmp_path, ACUTE, GRAVE, "caf%E9", f"{ACUTE}/a", "caf%E9/b")
    found = {u.audio.relative_to(root).as_posix(): u for u in read_corpus(root).utterances}
    assert {path: (u.name, u.speaker) for path, u in found.items()} == {
        f"{ACUTE}.wav": ("caf%E9~2", None),
        f"{GRAVE}.wav": ("caf%E8", None),
        "caf%E9.wav": ("caf%E9", None),
        f"{ACUTE}/a.wav": ("caf%E9/a", "caf%E9~2"),
        "caf%E9/b.wav": ("caf%E9/b", "caf%E9"),
    }
    assert all(len(read_audio(u.audio)[0]) == len(SOUND) for u in found.values())


def test_turns_and_listings_use_the_escaped_name(tmp_path):
    root = recordings(tmp_path, ACUTE, GRAVE)
    (root / f"{ACUTE}.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\none\n")
    (root / "words.ctm").write_text("caf%E8 1 0 1 two\n")
    found = [(u.name, u.recording, u.text) for u in read_corpus(root).utterances]
    assert found == [("caf%E8", None, "two"), ("caf%E9", "caf%E9", "one")]


def test_messages_are_valid_text(tmp_path):
    root = folder(tmp_path, a_wav=None, **{f"{ACUTE}_txt": "one"})
    (root / f"{GRAVE}.wav").write_text("no sound")
    corpus = read_corpus(root, reading := Reading(faults=[]))
    assert corpus.unmatched[0].startswith(f"{root}/caf%E9.txt: ")
    assert str(reading.faults[0]).startswith(f"{root}/caf%E8.wav: ")


def test_half_a_surrogate_pair_in_a_transcript_is_a_fault(tmp_path):
    row = json.dumps({"audio": "a.wav", "text": "\ud83d"})
    with pytest.raises(InputError, match="the transcript of a is not valid Unicode"):
        read_corpus(folder(tmp_path, a_wav=None, manifest_jsonl=row))


def test_a_kaldi_archive_in_such_a_folder_is_read(tmp_path):
    (root := tmp_path / "data").mkdir()
    with kaldi_native_io.FloatMatrixWriter(f"ark,scp:{root}/a.ark,{root}/feats.scp") as writer:
        writer.write("a", np.ones((7, 3), np.float32))
    (utterance,) = read_corpus(root.rename(tmp_path / ACUTE)).utterances
    assert (utterance.duration, utterance.width) == (0.07, 3)


def test_such_a_corpus_is_trained_on(corpus, tmp_path, command):
    root = shutil.copytree(corpus, tmp_path / "corpus")
    recording = read_corpus(root)["train"][0].audio
    for path in recording.parent.glob(f"{recording.stem}.*"):
        path.rename(path.with_stem(ACUTE))
    recording.parent.rename(recording.parent.with_name(GRAVE))
    settings = [f"data.root={root}", f"run_dir={tmp_path}/run", "trainer.max_epochs=0"]
    command("train", "experiment=gaussian_hmm", *settings)
    record = json.loads((tmp_path / "run/corpus.json").read_text("utf-8"))["utterances"]
    assert [x["speaker"] for k, x in record.items() if k.endswith("caf%E8/caf%E9")] == ["caf%E8"]
