"""Texts that differ from their speech, under each kind of model that aligns words."""

import copy
import csv
import itertools
import json
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile
import speech
import tolerance
from places import TESTS

import ssvm_torch as ssvm
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.results import write_textgrid
from ssvm_torch.formats.subtitles import Cue, read_subtitles, to_srt
from ssvm_torch.formats.textgrid import read_all_tiers, read_tiers

RATE = 16000


@pytest.fixture(scope="module")
def english():
    return ssvm.load("english")


@pytest.fixture(scope="module")
def conditions(real_data):
    sentences = tolerance.read_timit(real_data / "timit_sample", "dr1*")
    return tolerance.Conditions(sentences, real_data / "noise")


def tones(*words):
    """The words with pauses around them, and each one's times."""
    phones = [y for x in words for y in ("sil", "sil", *speech.WORDS[x].split())]
    samples, marks = speech.say([*phones, "sil"], np.random.default_rng(0))
    runs = (list(x) for pause, x in itertools.groupby(marks, lambda x: x[2] == "sil") if not pause)
    return samples, np.array([(x[0][0], x[-1][1]) for x in runs])


def assert_well_formed(result):
    edges = [y for x in result.phones for y in x[:2]]
    assert edges[0] == 0 and edges[-1] == result.duration and edges[1:-1:2] == edges[2::2]
    assert all(x.found for x in result.phones)
    assert (np.diff([y for x in result.words for y in x[:2]]) >= 0).all()
    assert {y for x in result.words if x.found for y in x[:2]} <= set(edges)


@pytest.fixture(params=["word_run", "network_run"])
def model(request):
    return ssvm.load(request.getfixturevalue(request.param))


def test_speech_that_the_text_lacks_is_reported(model):
    samples, times = tones("okay", "okay", "eb", "eb")
    result = model.align(samples, "eb eb")
    assert_well_formed(result)
    assert np.array([x[:2] for x in result.words]) == pytest.approx(times[2:], abs=0.08)
    (other,) = result.untranscribed
    assert other[1:3] == pytest.approx((times[0, 0], times[1, 1]), abs=0.05)
    assert result.confidence < 0.5 and "spn" in [x.label for x in result.phones]
    assert pickle.loads(pickle.dumps(result)).doubts == result.doubts


def test_words_that_were_not_spoken_take_no_time(model):
    samples, times = tones("eb", "bake")
    result = model.align(samples, "Eb. " + "Okay, " * 30 + "okay. Bake!")
    assert_well_formed(result)
    assert [x.found for x in result.words] == [True, *[False] * 31, True]
    assert np.array([x[:2] for x in result.words if x.found]) == pytest.approx(times, abs=0.05)
    (doubt,) = (x for x in result.doubts if x.kind == "not_found")
    assert doubt[1:] == (result.words[0].end, result.words[0].end, "Okay, " * 30 + "okay")
    model.strict_alignment = True
    with pytest.raises(ValueError, match="33 words do not fit"):
        model.align(samples, result.source_text)


def test_a_tag_covers_its_speech_or_else_its_pause(model):
    samples, times = tones("eb", "okay", "okay", "eb")
    result = model.align(samples, "eb (inaudible) eb")
    assert result.words[1][:2] == pytest.approx((times[1, 0], times[2, 1]), abs=0.05)
    assert not result.untranscribed
    paused = model.align(samples, "eb okay [pause] okay eb")
    assert paused.words[2].found and times[1, 1] <= paused.words[2].end <= times[2, 0] + 0.05


def test_a_ctc_model_is_as_tolerant(ctc_run):
    model = ssvm.load(ctc_run)
    samples, _ = tones("bake", "ab", "ab")
    heard = model.transcribe(samples)
    result = model.align(samples, [*heard.split(), *["yyyy"] * 20])
    assert_well_formed(result)
    assert [x.found for x in result.words] == [True] * len(heard.words) + [False] * 20


@pytest.mark.parametrize("seed", range(12))
def test_any_text_and_any_sound_give_a_well_formed_result(english, seed):
    chance = np.random.default_rng(seed)
    parts = [tones("ab", "okay")[0], np.zeros(9000), chance.normal(0, 0.1, 5000)]
    samples = np.concatenate([parts[i] for i in chance.integers(3, size=3)]).astype(np.float32)
    words = chance.choice(["oh", "[noise]", "see", "привет", "(laughs)", "a"], seed + 1).tolist()
    result = english.align(samples[: 100 + seed**5], words)
    assert_well_formed(result)
    assert [x.label for x in result.words] == words


def test_a_stored_model_stays_strict():
    assert ssvm.load(TESTS / "releases/418b7a6/models/words").strict_alignment


@pytest.mark.parametrize(
    ("name", "most"),
    [("clean", 19), ("noise", 30), ("telephone", 22), ("room", 28), ("speech", 35), ("words", 25)],
)
def test_english_aligns_recordings_as_they_are(english, conditions, name, most):
    cases = tolerance.made(conditions.all()[name], 20)
    results = tolerance.align(english, cases)
    marked, times = np.concatenate([x.times for x in cases]), tolerance.times_of(results)
    spoken, found = ~np.isnan(marked[:, 0]), times[:, 1] > times[:, 0]
    assert 1000 * np.abs(times - marked)[spoken].mean() < most
    assert found[spoken].mean() > 0.98 and found[~spoken].sum() <= 0.1 * (~spoken).sum()
    assert all(x.untranscribed for x in results) == (name == "speech")
    for result in results:
        assert_well_formed(result)


def test_a_long_recording_is_anchored_past_what_differs(english, conditions):
    own = conditions.cases * 2
    unspoken = tolerance.Case(np.zeros(0), ["hundred", "pictures"] * 200, np.full((400, 2), np.nan))
    whole = tolerance.in_a_row(
        *own[:12], unspoken, *own[12:25], *map(tolerance.untranscribed, own[12:19]), *own[25:]
    )
    (result,) = tolerance.align(english, [whole])
    off = np.abs(tolerance.times_of([result]) - whole.times).max(1)
    assert np.mean(off[~np.isnan(off)] < 0.2) > 0.97
    assert not any(x.found for x in result.words if x.label == "pictures")


def test_a_self_trained_aligner_flags_swapped_transcripts(command, conditions, tmp_path):
    (root := tmp_path / "corpus").mkdir()
    texts = [" ".join(x.words) for x in conditions.cases[:8]]
    texts[2], texts[5] = texts[5], texts[2]
    for i, text in enumerate(texts):
        soundfile.write(root / f"{i}.wav", conditions.cases[i].samples, RATE)
        (root / f"{i}.txt").write_text(text)
    command("train", "experiment=words_aligner", f"data.root={root}", f"run_dir={tmp_path}/run")
    assert sorted(x.id for x in ssvm.align_corpus(tmp_path / "run", root) if x.suspect) == [
        "2",
        "5",
    ]


@pytest.fixture
def lecture(conditions, tmp_path):
    """Ten sentences in one recording, and the cue of each."""
    (root := tmp_path / "lecture").mkdir()
    sentences = conditions.cases[:10]
    whole = tolerance.in_a_row(*sentences)
    soundfile.write(root / "a.wav", whole.samples, RATE)
    edges = np.cumsum([0, *(len(x.samples) / RATE for x in sentences)])
    texts = [" ".join(x.words).capitalize() + "." for x in sentences]
    return root, whole, list(map(Cue, edges, edges[1:], texts))


@pytest.mark.parametrize(
    ("late", "pace", "said"), [(6, 1, "s late"), (-1.5, 1, "s early"), (0, 1.15, "drift from")]
)
def test_the_times_of_subtitles_are_hints(command, lecture, tmp_path, late, pace, said):
    root, whole, cues = lecture
    moved = [Cue(max(x.start * pace + late, 0), x.end * pace + late, x.text) for x in cues]
    (root / "a.srt").write_text(to_srt(moved))
    printed = command("align", "english", root, "--out", tmp_path / "out", "--format", "json")
    record = json.loads((tmp_path / "out/a.json").read_text())
    times = np.array([(x["start"], x["end"]) for x in record["words"]])
    assert np.abs(times - whole.times).mean() < 0.025 and said in printed.err
    assert pace != 1 or record["offset"] == pytest.approx(late, abs=0.2)
    assert [
        record["source_text"][slice(*x["offsets"])].lower().rstrip(".") for x in record["words"]
    ] == whole.words


def test_right_times_are_left_alone(english, lecture):
    root, _, cues = lecture
    (root / "a.srt").write_text(to_srt(cues))
    starts = sorted(x.start for x in ssvm.align_corpus(english, root))
    assert starts == pytest.approx([x.start for x in cues], abs=1e-3)


@pytest.mark.parametrize("form", ["srt", "vtt"])
@pytest.mark.parametrize("between", ["\n", " "])
def test_the_users_lines_become_cues(english, lecture, tmp_path, form, between):
    root, whole, cues = lecture
    (root / "a.txt").write_text(between.join(x.text for x in cues) + "\nPurple zebras juggle.")
    ssvm.align_corpus(english, root, tmp_path / "out", format=form)
    found = read_subtitles(tmp_path / f"out/a.{form}")[""]
    assert " ".join(x.label for x in found) == " ".join(x.text for x in cues)
    assert all(x.label.endswith(".") and len(x.label) <= 84 for x in found)
    assert (found[0].start, found[-1].end) == pytest.approx(whole.times.ravel()[[0, -1]], abs=0.08)
    assert between == " " or len(found) == len(cues)


def test_each_speaker_is_aligned_on_their_own_channel(english, conditions, tmp_path):
    zoe, abe = conditions.cases[0], conditions.cases[11]
    size = max(len(zoe.samples), len(abe.samples))
    both = np.stack([np.pad(x.samples, (0, size - len(x.samples))) for x in (abe, zoe)], 1)
    soundfile.write(tmp_path / "a.wav", both @ [[1, 0.05], [0.05, 1]], RATE)
    turns = {
        k: [Interval(0, size / RATE, " ".join(x.words))] for k, x in [("Zoe", zoe), ("Abe", abe)]
    }
    write_textgrid(tmp_path / "a.TextGrid", size / RATE, turns)
    rows = {x.speaker: x for x in ssvm.align_corpus(english, tmp_path)}
    for name, case in ("Zoe", zoe), ("Abe", abe):
        assert np.abs(tolerance.times_of([rows[name].result]) - case.times).mean() < 0.03


POINTS = """
"TextTier"
"tones"
0
{end}
1
0.25
"H*"
"""


def test_doubts_are_listed_and_shown_beside_the_inputs_tiers(command, word_run, tmp_path):
    (root := tmp_path / "corpus").mkdir()
    samples, times = tones("eb", "okay", "okay", "eb", "bake")
    soundfile.write(root / "a.wav", samples, RATE)
    end, cut = len(samples) / RATE, times[3, 1] + 0.06
    tiers = [
        ("Zoe", cut, end, "bake " + "okay " * 9),
        ("Abe", 0, cut, "eb eb"),
        ("notes", 0, 1, "dull"),
    ]
    grid = f'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n{end}\n<exists>\n4'
    for name, first, last, text in tiers:
        grid += f'\n"IntervalTier"\n"{name}"\n0\n{end}\n1\n{first}\n{last}\n"{text}"'
    (root / "a.TextGrid").write_text(grid + POINTS.format(end=end))
    out = tmp_path / "out"
    assert "doubts.csv" in command("align", word_run, root, "--out", out, "--keep-tiers").err
    written = read_all_tiers(out / "a.TextGrid")
    own = [f"{x} - {y}" for x in ("Zoe", "Abe") for y in ("words", "phones")]
    assert list(written) == ["Zoe", "Abe", "notes", "tones", *own, "Zoe - doubts", "Abe - doubts"]
    assert [x[1:] for x in written["tones"]] == [(0.25, 0.25, "H*")]
    with (out / "doubts.csv").open() as file:
        other, missing = (x for x in csv.DictReader(file) if x["kind"] != "doubtful")
    assert list(other) == ["id", "kind", "start", "end", "text"]
    assert (other["kind"], missing["kind"]) == ("untranscribed", "not_found")
    assert float(missing["start"]) == pytest.approx(times[4, 1], abs=0.05)
    assert "not_found: " + missing["text"] in [x.label for x in written["Zoe - doubts"]]

    command("align", word_run, root, "--out", out, "--overwrite", "--strict", status=1)
    assert not (out / "doubts.csv").exists() and list(read_tiers(out / "a.TextGrid")) == own


@pytest.mark.parametrize(
    "flags", [["--format", "srt"], ["--no-strict"], ["--keep-tiers", "--format=ctm"]]
)
def test_what_cannot_be_done_is_refused(command, phone_run, corpus, tmp_path, flags):
    printed = command("align", phone_run, corpus, "--out", tmp_path / "out", *flags, status=1)
    assert printed.err.count("\n") == 1 and not (tmp_path / "out").exists()


def test_a_program_that_changes_a_text_is_obeyed(word_run, tmp_path):
    soundfile.write(tmp_path / "a.wav", tones("eb")[0], RATE)
    (tmp_path / "a.txt").write_text("Okay!")
    corpus = copy.deepcopy(ssvm.corpora.read_corpus(tmp_path))
    object.__setattr__(corpus.utterances[0], "text", "eb")
    assert ssvm.align_corpus(word_run, corpus)[0].result == "eb"


ENDLESS = """
import sys, numpy as np, torch, ssvm_torch as ssvm
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.decoder import Decoder
from ssvm_torch.language.tying import Tying
from ssvm_torch.ops.word_selection import *
from ssvm_torch.threads import in_parallel

frames, words = 4_000_000, 50_000
compiler = Compiler(Tying.monophones(["sil", "a"], 1))
decoder = Decoder(compiler.sentence([("a", {("a",): 1})] * words), ["a"] * words, compiler.phones)

def search(_):
    print(flush=True)
    if sys.argv[1] == "beam":
        decoder(torch.zeros(frames, 3), max_active=words)
    if sys.argv[1] == "ctc":
        text = ssvm.Transcript(torch.arange(frames // 8)[None] % 2 + 1)
        ssvm.Ctc(torch.zeros(1, frames, 3)).restrict(text).viterbi()
    scores = FrameScores(np.zeros((frames, 1), "f"), *np.zeros((3, frames), "f"))
    costs = Costs(np.ones(words), *np.ones((2, words + 1)))
    corridor = np.zeros(frames, int), np.full(frames, words)
    select_words(scores, [[StateChain((0,))]] * words, costs, corridor)

torch.set_num_threads(int(sys.argv[2]))
try:
    list(in_parallel(search, range(2)))
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize(("search", "threads"), [("beam", "1"), ("selection", "2"), ("ctc", "2")])
def test_ctrl_c_ends_a_search_that_would_take_many_minutes(search, threads):
    def usual_handler():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    command = [sys.executable, "-c", ENDLESS, search, threads]
    with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=usual_handler) as process:
        try:
            process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()


def test_sharper_scores_do_not_change_what_is_matched(network_run):
    model = ssvm.load(network_run)
    features = model.acoustic.read(tones("eb", "okay")[0])[0]
    with model.evaluating():
        emissions = model.searcher.emissions(model.acoustic, features)
        sharp, sharper = (model.searcher.sounds(emissions * x).scores for x in (50, 500))
    assert sharp.numpy() == pytest.approx(sharper.numpy(), abs=1e-3)
