"""What TensorBoard shows of runs: a row for each, the curves of a step, and dev utterances."""

import html
import io
import itertools
import json
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch
from tensorboard import context, plugin_util
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus
from ssvm_torch.training.modules import callbacks
from ssvm_torch.training.run import summary


def hparams_tab(logdir):
    """The rows, as TensorBoard's own server makes them: {name: (settings, metrics)}."""
    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(logdir)).Reload()
    provider = data_provider.MultiplexerDataProvider(runs, str(logdir))
    backend = backend_context.Context(TBContext(data_provider=provider))
    request = api_pb2.ListSessionGroupsRequest(
        slice_size=100, allowed_statuses=api_pb2.Status.values()
    )
    groups = list_session_groups.Handler(context.RequestContext(), backend, "", request).run()
    assert all(len(row.sessions) == 1 for row in groups.session_groups)
    return {
        row.name.partition("/")[0]: (
            {key: getattr(x, x.WhichOneof("kind")) for key, x in row.hparams.items()},
            {x.name.tag: x.value for x in row.metric_values},
        )
        for row in groups.session_groups
    }


def test_each_run_is_one_row_with_its_settings_and_errors(phone_run, word_run, tmp_path):
    for name, run in {"phones": phone_run, "resumed": phone_run, "words": word_run}.items():
        shutil.copytree(run, tmp_path / name)
    (tmp_path / "resumed/metrics.json").unlink()  # as if it was killed after it wrote its row
    ssvm.train(f"run_dir={tmp_path}/resumed", "resume=true")
    rows = hparams_tab(tmp_path)
    assert sorted(rows) == ["phones", "resumed", "words"]
    for name, (_, shown) in rows.items():
        metrics = json.loads((tmp_path / name / "metrics.json").read_text())
        assert {k.partition("/")[2]: x for k, x in shown.items()} == pytest.approx(metrics)
        rate = "wer" if name == "words" else "per"
        assert sorted(shown)[:2] == [f"final/dev/{rate}", f"final/test/{rate}"]
    phones, words = rows["phones"][0], rows["words"][0]
    assert (phones["data.batch_size"], phones["model.scorer.covariance"]) == (4, "full")
    assert (words["recipe.experiment"], words["trainer.max_epochs"]) == ("words_gmm", 0)


def test_the_curves_of_a_step(train, corpus, tmp_path, monkeypatch):
    norms, step = [], torch.optim.SGD.step

    def measured(optimizer, closure):
        loss = closure()
        weights = [x for group in optimizer.param_groups for x in group["params"]]
        norms.append(torch.cat([x.grad.flatten() for x in weights]).norm().item())
        return step(optimizer, lambda: loss)

    monkeypatch.setattr(torch.optim.SGD, "step", measured)
    ticks = itertools.count()
    clock = SimpleNamespace(perf_counter=lambda: next(ticks), monotonic=lambda: 0)
    monkeypatch.setattr(callbacks, "time", clock)  # so each batch takes a second
    monkeypatch.setattr(callbacks.Pictures, "on_validation_end", lambda *_: None)
    settings = "model=plain solver.optimizer._target_=torch.optim.SGD solver.lr=0.006 "
    settings += "data.batch_size=8 trainer.max_epochs=2 trainer.log_every_n_steps=3 "
    train(*settings.split(), "tuning.scales=[]", "tuning.penalties=[]")
    events = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()

    def curve(name):
        assert [x.step for x in events.Scalars(f"train/{name}")] == [2, 5]  # 3 steps an epoch
        return [x.value for x in events.Scalars(f"train/{name}")]

    assert curve("lr") == pytest.approx([0.004, 0.001])
    assert curve("transition_lr") == pytest.approx([0.01 * 4 / 6, 0.01 / 6])
    assert curve("gradient_norm") == pytest.approx(norms[2::3])
    speech = sum(x.duration for x in read_corpus(corpus)["train"])
    assert curve("speech_seconds_per_second") == pytest.approx([speech / 3] * 2, rel=0.03)


def shown_text(markdown):
    return html.unescape(re.sub("<[^>]*>", "", plugin_util.markdown_to_safe_html(markdown)))


def test_dev_utterances_can_be_heard_beside_their_words(word_run, corpus):
    events = EventAccumulator(str(word_run / "tensorboard/result")).Reload()
    dev = {x.name: x for x in read_corpus(corpus)["dev"]}
    assert events.Tags()["audio"] == [f"dev/utterance_{n}" for n in (1, 2, 3)]
    model = ssvm.load(word_run)
    headings = events.summary_metadata
    for tag in events.Tags()["audio"]:
        (text,) = events.Tensors(f"{tag}/text_summary")
        name, reference, hypothesis = shown_text(text.tensor_proto.string_val[0]).splitlines()
        utterance = dev.pop(name)
        assert reference == f"Reference: {' '.join(model.tokens(utterance.text.split()))}"
        heard = model.tokens(model.transcribe(utterance.audio).split())
        assert hypothesis == f"Hypothesis: {' '.join(heard)}"
        assert headings[tag].display_name == f"{name} | {reference} | {hypothesis}"
        clip, rate = soundfile.read(io.BytesIO(events.Audio(tag)[0].encoded_audio_string))
        samples, original_rate = soundfile.read(utterance.audio)
        assert rate == original_rate
        np.testing.assert_allclose(clip, samples, atol=1e-4)


def test_a_users_text_stays_text():
    text = "![x](y.png) <unk> *a* _b_ `c` [d](e) &amp; # \\ | é"
    rendered = plugin_util.markdown_to_safe_html(summary._as_text(text))
    assert re.findall("<[^>]*>", rendered) == ["<p>", "</p>"]
    assert shown_text(summary._as_text(text)) == text
