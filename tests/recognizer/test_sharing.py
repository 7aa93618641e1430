"""Using a model does not change it, so threads and speakers can share one."""

import ast
import copy
import io
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from places import TESTS
from speech import WORDS, say

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Speaker

TEXTS = ["bake eb ab", "ab bake", "eb eb ab", "bake bake eb"]


def voice(tilt):
    """Recordings through a filter of the speaker's own."""
    random = np.random.default_rng(0)
    spoken = (" ".join(["sil", *map(WORDS.get, text.split()), "sil"]).split() for text in TEXTS)
    recordings = [torch.from_numpy(say(phones, random)[0]).float() for phones in spoken]
    return [x[1:] + tilt * x[:-1] for x in recordings]


def everything(result):
    return str(result), result.words, result.phones, result.score, result.confidence


@pytest.mark.parametrize("kind", ["ConstrainedMllr", "Mllr"])
def test_eight_threads_with_two_speakers_give_what_one_gives(word_run, kind):
    model = ssvm.load(word_run)
    model.set_adaptation({"_target_": f"ssvm_torch.adaptation.{kind}", "prior_frames": 20})
    model.train()  # each call must then leave that mode, while others are running
    before, voices = copy.deepcopy(model.state_dict()), [voice(0.8), voice(-0.8)]

    def work(i):
        recordings, text = voices[i % 2], TEXTS[i // 2]
        speaker = model.speaker(recordings)
        decoded = model.transcribe(recordings[i // 2], speaker=speaker)
        aligned = model.align(recordings[i // 2], text, speaker=speaker)
        return everything(decoded), everything(aligned), speaker.transform.tolist()

    alone, barrier = list(map(work, range(8))), threading.Barrier(8)
    with ThreadPoolExecutor(8, initializer=barrier.wait) as pool:
        assert list(pool.map(work, range(8))) == alone
    assert alone[0][2] == alone[2][2] != alone[1][2]
    assert alone[0][0] != everything(model.transcribe(voices[0][0]))
    assert all(x.training for x in model.modules())
    assert torch.equal(model.adaptation.transform, torch.eye(39, 40))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["2/lattices", "2/second_order", "2/voting", "3/network"])
def test_threads_share_a_model_that_has_not_been_used_yet(name):
    recordings = voice(0) * 2
    model = ssvm.load(TESTS / "models" / name)
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(model.transcribe, recordings))
    assert list(map(everything, together)) == [everything(model.transcribe(x)) for x in recordings]


@pytest.mark.parametrize("run", ["phone_run", "word_run"])
def test_adapt_to_is_a_speaker_that_need_not_be_named(run, request):
    model, recordings = ssvm.load(request.getfixturevalue(run)), voice(0.8)
    if model.units == "phones":
        assert model.speaker(["no such file"]).transform is None
        assert model.transcribe(recordings[0], speaker=Speaker()) == model.transcribe(recordings[0])
        return
    model.set_adaptation({"_target_": "ssvm_torch.adaptation.ConstrainedMllr"})
    plain, speaker = model.transcribe(recordings[0]).score, model.speaker(recordings)
    named = model.nbest(recordings[0], 1, speaker=speaker)[0].score
    model.adapt_to(recordings)
    assert model.transcribe(recordings[0]).score == named != plain
    assert model.transcribe(recordings[0], speaker=model.speaker([])).score == plain


def test_what_is_no_speaker_of_this_model_is_refused(word_run):
    model, audio = ssvm.load(word_run), torch.zeros(8000)
    with pytest.raises(InputError, match="for another model"):
        model.transcribe(audio, speaker=Speaker(torch.eye(3, 4)))
    with pytest.raises(TypeError, match="must come from model.speaker"):
        model.transcribe(audio, speaker="anna")
    with pytest.raises(InputError, match="must be a list"):
        model.speaker("anna.wav")


@pytest.mark.parametrize("run", ["phone_run", "word_run"])
def test_a_list_gives_a_list_and_a_file_object_is_audio(run, request, tmp_path):
    model, (first, second, *_) = ssvm.load(request.getfixturevalue(run)), voice(0)
    soundfile.write(path := tmp_path / "a.flac", first, 16000)
    wanted = [everything(model.transcribe(x)) for x in (path, second)]
    with path.open("rb") as file:
        found = model.transcribe([str(path), second.numpy(), file, io.BytesIO(path.read_bytes())])
    assert list(map(everything, found)) == [*wanted, wanted[0], wanted[0]]
    assert model.transcribe([]) == []
    aligned = model.align([path, second], [found[0], found[1].split()])
    assert aligned[1].phones == model.align(second, found[1]).phones != aligned[0].phones
    with pytest.raises(InputError, match=r"audio\[1\]: .* do not fit into"):
        model.align([path, second[:0]], found[:2])
    for texts in (found[0], found[:1]):
        with pytest.raises(InputError, match="one for each recording"):
            model.align([path, second], texts)


def test_evaluating_gives_each_part_its_own_mode_back(phone_run):
    model = ssvm.load(phone_run).train()
    model.scorer.eval()
    with model.evaluating():
        assert not any(x.training for x in model.modules())
    model.transcribe(torch.zeros(1600))
    assert (model.training, model.layer.training, model.scorer.training) == (True, True, False)


def test_changed_beams_are_saved(word_run, tmp_path):
    model = ssvm.load(word_run)
    model.beam, model.max_active, model.refine_boundaries = 7.5, 123, False
    model.save(tmp_path / "copy")
    copied = ssvm.load(shutil.move(tmp_path / "copy", tmp_path / "moved"))
    assert (copied.beam, copied.max_active, copied.refine_boundaries) == (7.5, 123, False)


def test_no_code_outside_the_recogniser_asks_for_its_class():
    package = Path(ssvm.__file__).parent
    asking = [
        f"{path.relative_to(package)}:{node.lineno}"
        for path in package.rglob("*.py")
        if path.parent.name != "recognizer"
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("isinstance", "issubclass")
        and any(f"{kind}Recognizer" in ast.unparse(node.args[1]) for kind in ("Phone", "Word"))
    ]
    assert asking == []
