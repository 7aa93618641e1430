"""Training across processes, from the installed command, and on other devices."""

import json
import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import soundfile
import torch
import warm
from hub_models import write_ctc_model
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from places import SUPPORT
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch import ranks
from ssvm_torch.cli import main
from ssvm_torch.cli.train import CONFIGS
from ssvm_torch.corpora import read_corpus
from ssvm_torch.recognizer.parts import build
from ssvm_torch.schema import plain
from ssvm_torch.training.data.examples import SpeechData
from ssvm_torch.training.job import Job
from ssvm_torch.training.modules.gradient import StructuredModule
from ssvm_torch.training.recipes import hmm_words, phones
from ssvm_torch.training.settings import check_settings

SSVM = [str(Path(sys.executable).with_name("ssvm"))]
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
TORCHRUN += ["--nproc-per-node=2", "-m", "ssvm_torch"]
# Adam would blow the rounding of a near-zero gradient up to a whole step.
COMMON = ["trainer.accelerator=cpu", "trainer.max_epochs=2", "data.batch_size=2", "solver=pegasos"]
COMMON += [
    "solver.lr=1e-3",
    "em.flat_start_iterations=6",
    "em.iterations=3",
    "trainer.log_every_n_steps=3",
]


def run(launcher, *overrides):
    return subprocess.run(
        [*launcher, "train", *COMMON, *overrides], capture_output=True, text=True, timeout=300
    )


@pytest.fixture(scope="module")
def five(corpus, tmp_path_factory):
    """Five utterances to train on, so that one process has none of the last batch."""
    root = tmp_path_factory.mktemp("five")
    sounds = iter(sorted(corpus.glob("train/*/*.wav")))
    for split, count in [("train", 5), ("dev", 3), ("test", 1)]:
        (root / split).mkdir()
        for _, sound in zip(range(count), sounds, strict=False):
            for suffix in (".wav", ".lab", ".txt"):
                shutil.copy(sound.with_suffix(suffix), root / split / f"{sound.stem}{suffix}")
    return root


def assert_same_run(got, wanted, starts=1):
    torch.testing.assert_close(
        *(ssvm.load(x).state_dict() for x in (got, wanted)), atol=1e-4, rtol=1e-4
    )
    metrics = [json.loads((x / "metrics.json").read_text()) for x in (got, wanted)]
    assert metrics[0] == metrics[1]
    assert len(list(got.glob("tensorboard/events*"))) == starts


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@contextmanager
def started(command, variables):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | variables, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


def run_together(jobs):
    """Runs pairs of a command and its variables, and gives all that they printed."""
    with ExitStack() as stack:
        processes = [stack.enter_context(started(*job)) for job in jobs]
        printed = "".join("".join(x.communicate(timeout=300)) for x in processes)
    assert [x.returncode for x in processes] == [0] * len(jobs), printed
    return printed


def run_warm(arguments, tasks):
    """Runs `ssvm` under each task's variables at once, and gives all that they printed."""
    with ExitStack() as stack:
        commands = [stack.enter_context(warm.started(arguments, x)) for x in tasks]
        results = [x.finish() for x in commands]
    printed = "".join(out + err for _, out, err in results)
    assert [status for status, _, _ in results] == [0] * len(tasks), printed
    return printed


def batch_script(tasks, nodes=1):
    """What sbatch --ntasks sets."""
    values = {"JOB_ID": 4711, "JOB_NAME": "train", "NTASKS": tasks, "NNODES": nodes}
    values |= {"NODELIST": "127.0.0.1", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    return {f"SLURM_{name}": str(value) for name, value in values.items()}


def srun_task(rank, tasks, nodes=1):
    local, node = divmod(rank, nodes)
    values = {"STEP_ID": 0, "STEP_NUM_TASKS": tasks, "STEP_NODELIST": "127.0.0.1"}
    values |= {"PROCID": rank, "LOCALID": local, "NODEID": node}
    return batch_script(tasks, nodes) | {f"SLURM_{k}": str(x) for k, x in values.items()}


def two_tasks(nodes=1):
    port = {"MASTER_PORT": free_port()}
    return [srun_task(rank, 2, nodes) | port for rank in range(2)]


@pytest.fixture(scope="module")
def alone(five, tmp_path_factory):
    """The run of one process that those on a cluster must equal."""
    folder = tmp_path_factory.mktemp("alone") / "run"
    assert main(["train", *COMMON, f"data.root={five}", f"run_dir={folder}"]) == 0
    return folder


def test_two_torchrun_nodes_with_their_own_caches_equal_one_process(five, alone, tmp_path):
    torchrun = [*TORCHRUN[:3], "--nnodes=2", "--nproc-per-node=1", "--local-addr=127.0.0.1"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    train = ["-m", "ssvm_torch", "train", *COMMON, f"data.root={five}", f"run_dir={tmp_path}/two"]
    printed = run_together(
        [
            ([*torchrun, f"--node-rank={i}", *train, f"data.cache_dir={tmp_path}/cache{i}"], {})
            for i in range(2)
        ]
    )
    assert printed.count("trained") == 1
    assert [len(list(tmp_path.glob(f"cache{i}/*.features"))) for i in range(2)] == [1, 1]
    assert_same_run(tmp_path / "two", alone)


def test_two_processes_tune_a_ctc_model_as_one_does(five, tmp_path):
    still = {f"{x}_dropout": 0.0 for x in ("hidden", "attention", "activation")}
    folder = write_ctc_model(tmp_path / "theirs", **still)
    command = ["train", *COMMON, f"init_from={folder}", f"data.root={five}"]
    command += ["augment.time_masks=0", "augment.feature_masks=0", "trainer.precision=32-true"]
    command += ["solver=adam", "solver.optimizer._target_=torch.optim.SGD", "solver.lr=1e-4"]
    command.remove("solver=pegasos")
    cache = f"data.cache_dir={tmp_path}/cache"
    run_warm([*command, cache, f"run_dir={tmp_path}/two", "trainer.devices=2"], two_tasks())
    assert main([*command, f"run_dir={tmp_path}/one"]) == 0
    assert_same_run(tmp_path / "two", tmp_path / "one")


@pytest.mark.parametrize("kind", ["baum_welch", "ctc_start"])
def test_two_processes_train_against_rivals_as_one_does(five, word_run, tmp_path, kind):
    command = ["train", *COMMON, f"data.root={five}", "trainer.precision=32-true"]
    if kind == "baum_welch":
        command += ["experiment=words_gmm_margin", f"init_from={word_run}", "criterion.margin=5"]
        command += ["rivals.graph=phones", "baum_welch.use=true", "rivals.batch_size=2"]
    else:
        command += ["experiment=ctc_discriminative", "features=log_mel", "model=ctc_tdnn"]
        command += ["model.scorer.channels=8", "model.scorer.dropout=0", "ctc_start.lr=1e-4"]
        command += ["augment.time_masks=0", "augment.feature_masks=0", "tuning.fall_back=false"]
        command += ["solver=adam", "solver.optimizer._target_=torch.optim.SGD", "model.beam=1"]
    command.remove("solver=pegasos")
    run_warm([*command, f"run_dir={tmp_path}/two", "trainer.devices=2"], two_tasks())
    assert main([*command, f"run_dir={tmp_path}/one"]) == 0
    assert_same_run(tmp_path / "two", tmp_path / "one")


def test_two_processes_fit_a_networks_speakers_as_one_does(five, lexicon, tmp_path):
    command = ["train", *COMMON, f"data.root={five}", f"data.lexicon={lexicon}"]
    command += ["experiment=words_margin", "adaptation=input_mllr", "model.encoder.channels=8"]
    command += ["trainer.max_epochs=0", "augment.speeds=[]", "em.flat_start_iterations=2"]
    command += ["em.iterations=1", "features.num_coefficients=4"]
    run_warm([*command, f"run_dir={tmp_path}/two", "trainer.devices=2"], two_tasks())
    assert main([*command, f"run_dir={tmp_path}/one"]) == 0
    assert_same_run(tmp_path / "two", tmp_path / "one", starts=0)


@pytest.mark.parametrize(
    "recipe",
    [
        "experiment=zhang_words em.folds=2 adaptation=cmllr trainer.max_epochs=0",
        "adaptation=vts adaptation.rounds=1 em.adaptive_iterations=2 trainer.max_epochs=0",
    ],
    ids=["first pass", "vts"],
)
def test_two_processes_share_a_stage(five, word_run, tmp_path, recipe):
    command = ["train", "trainer.accelerator=cpu", f"data.root={five}", f"init_from={word_run}"]
    command += recipe.split()
    two = [f"run_dir={tmp_path}/two", "trainer.devices=2", f"data.cache_dir={tmp_path}/shared"]
    run_warm([*command, *two], two_tasks())
    assert main([*command, f"run_dir={tmp_path}/one", f"data.cache_dir={tmp_path}/own"]) == 0
    assert_same_run(tmp_path / "two", tmp_path / "one", len(list(tmp_path.glob("one/t*/events*"))))
    if "zhang" in recipe:
        shared, own = (list(tmp_path.glob(f"{x}/*.evidence/*")) for x in ("shared", "own"))
        assert len(shared) > len(own) > 0  # each process has written shards
        assert sum(x.stat().st_size for x in shared) < 1.1 * sum(x.stat().st_size for x in own)


def test_the_first_process_may_work_for_longer_than_the_timeout():
    program = """if True:
        import datetime, time, torch
        from ssvm_torch import ranks
        ranks.join()
        ranks.gather(None)
        torch.distributed.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=2))
        ranks._BETWEEN_SIGNS = 0.1
        with ranks.first_goes_first():
            time.sleep(0 if ranks.rank() else 4)
        print(ranks.gather(ranks.rank()))
    """
    printed = run_together([([sys.executable, "-c", program], x) for x in two_tasks()])
    assert printed.count("[0, 1]") == 2


@pytest.mark.parametrize("nodes", [1, 2])
def test_the_tasks_of_srun_are_the_processes_of_one_run(five, alone, tmp_path, nodes):
    command = ["train", *COMMON, f"data.root={five}", f"run_dir={tmp_path}"]
    printed = run_warm([*command, f"trainer.devices={2 // nodes}"], two_tasks(nodes))
    assert printed.count("trained") == 1
    assert_same_run(tmp_path, alone)


def test_two_devices_in_a_batch_script_stop_on_sigterm_and_resume_under_srun(five, alone, tmp_path):
    folder, waiting = tmp_path / "run", tmp_path / "waiting"
    command = ["train", *COMMON, f"data.root={five}", f"run_dir={folder}"]
    command += ["trainer.devices=2", "resume=true"]
    stall = f"+trainer.callbacks=[{{_target_:interruptions.Stall,mark:'{waiting}'}}]"
    path = os.pathsep.join([str(SUPPORT), os.environ["PYTHONPATH"]])
    with started([*SSVM, *command, stall], batch_script(2) | {"PYTHONPATH": path}) as process:
        while not waiting.exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        said = process.communicate(timeout=300)[1]
    assert process.returncode == 143, said
    assert said.endswith(f"go on with: ssvm train run_dir={folder} resume=true\n")
    assert said.count("SIGTERM") == 1 and "Traceback" not in said
    assert "Resuming from" in run_warm(command, [srun_task(0, 1)])
    assert_same_run(folder, alone, starts=2)


@pytest.mark.parametrize(
    ("variables", "tasks"),
    [
        (batch_script(4), 1),
        (srun_task(3, 4, 2), 4),
        (srun_task(0, 4) | {"SLURM_STEP_NUM_TASKS": "1"}, 1),
        (srun_task(0, 4) | {"SLURM_STEP_ID": "4294967290"}, 1),
        (srun_task(0, 4) | {"SLURM_PTY_PORT": "1"}, 1),
        (srun_task(0, 4) | {"TORCHELASTIC_RUN_ID": "x"}, 1),
    ],
    ids=["sbatch", "srun", "srun -n1", "salloc", "srun --pty", "srun torchrun"],
)
def test_only_tasks_that_run_the_command_are_counted(monkeypatch, variables, tasks):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert ranks.srun_tasks() == tasks


def test_the_first_host_of_a_node_list():
    lists = ["a", "a1,b2", "gpu[07-09,12],cpu[1-2]", "r[1,3]n[05-06]", "a,b[1-2]"]
    assert list(map(ranks.first_host, lists)) == ["a", "a1", "gpu07", "r1n05", "a"]


def test_one_process_ignores_the_job_around_it(command, five, alone, tmp_path, monkeypatch):
    for name, value in batch_script(4, 2).items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("of another program, which Lightning would resume")
    command("train", *COMMON, f"data.root={five}", "run_dir=run")
    assert_same_run(tmp_path / "run", alone)


def test_a_sweep_on_two_processes_equals_one(command, five, tmp_path):
    sweep = [
        "-m",
        f"data.root={five}",
        "data.times=true,false",
        "model.states_per_label=2",
        "em.components=1",
    ]
    two = [f"run_dir={tmp_path}/two", "trainer.devices=2", f"data.cache_dir={tmp_path}/cache"]
    with warm.started(["train", *COMMON, *sweep, *two]) as job:
        status, out, err = job.finish()
    assert status == 0, err
    assert out.count("trained") == err.count("Keeping epoch") == 2
    command("train", *COMMON, *sweep, f"run_dir={tmp_path}/one")
    for job in "01":
        assert_same_run(tmp_path / "two" / job, tmp_path / "one" / job)
    assert [x.suffix for x in (tmp_path / "cache").iterdir()] == [".features"]
    assert len(list(tmp_path.glob("cache/*/*"))) > 3  # one process would write a shard a split


def test_a_word_model_under_torchrun_equals_one_process(command, five, lexicon, tmp_path):
    words = [
        "experiment=words_gmm",
        f"data.root={five}",
        f"data.lexicon={lexicon}",
        "frame_loss.epochs=1",
    ]
    done = run(TORCHRUN, *words, f"run_dir={tmp_path}/two")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("trained") == 1
    command("train", *COMMON, *words, f"run_dir={tmp_path}/one")
    assert_same_run(tmp_path / "two", tmp_path / "one")


@pytest.mark.parametrize(
    "solver", ["solver=one_slack solver.cache_size=2", "solver=n_slack solver.parallel=true"]
)
def test_two_ranks_find_the_same_cutting_plane_solution(command, five, tmp_path, solver):
    planes = [
        "train",
        f"data.root={five}",
        "data.batch_size=2",
        "trainer.accelerator=cpu",
        "model=plain",
    ]
    planes += [*solver.split(), "solver.tolerance=1e-4"]
    run_warm([*planes, "trainer.devices=2", f"run_dir={tmp_path}/two"], two_tasks())
    command(*planes, f"run_dir={tmp_path}/one")
    one, two = (json.loads((tmp_path / x / "metrics.json").read_text()) for x in ("one", "two"))
    assert two["train/primal"] == pytest.approx(one["train/primal"], rel=1e-4)
    # The objective is 1-strongly convex, so each lies within sqrt(2 gap) of the optimum.
    a, b = (ssvm.load(tmp_path / x).scorer.weight for x in ("one", "two"))
    assert (a - b).norm() <= sum((2 * x["train/gap"]) ** 0.5 for x in (one, two)) < 0.05 * a.norm()


def test_bad_input_in_a_process_is_one_message(five, tmp_path):
    command = ["train", *COMMON, f"data.root={five}", f"run_dir={tmp_path}", "trainer.devices=2"]
    with warm.started([*command, "features.num_bins=2"]) as job:
        status, _, said = job.finish()
    assert status == 1
    assert said.splitlines()[-1].startswith("ssvm: error: features: cannot build")
    assert "Traceback" not in said


@pytest.mark.parametrize("experiment", ["gaussian_hmm", "segmental", "words_margin"])
def test_a_training_step_reads_nothing_from_its_device(five, tmp_path, experiment):
    """A meta tensor has no values to read, and mixes with no tensor of the CPU."""
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        overrides = [*COMMON, f"experiment={experiment}", "run_dir=x", "frame_loss.epochs=0"]
        settings = check_settings(compose("train", overrides))
    data = SpeechData(
        read_corpus(five),
        build("features", plain(settings.features), True),
        settings.features,
        tmp_path,
        2,
        0,
    )
    recipe = hmm_words if settings.model.kind == "words" else phones
    model = recipe.start(Job(settings, data, None, (), (), None, None), data.train).model
    module = StructuredModule(
        model, instantiate(plain(settings.criterion), _partial_=True), settings, 5
    ).to("meta")
    module.training_step(data.train[[0, 1]].to("meta"), 0).backward()
    assert all(x.grad.is_meta for x in model.parameters())


def test_two_processes_resume_within_an_epoch(five, tmp_path):
    """With dropout, so that each process needs its own random state back."""
    run = [*COMMON, f"data.root={five}", "experiment=tdnn", "model.encoder.channels=8"]
    run += ["trainer.devices=2", "data.batch_size=2", "trainer.max_epochs=2", "resume=true"]
    stop = "+trainer.callbacks=[{_target_:interruptions.StopAtStep,step:4}]"

    def train(name, *more):
        with warm.started(["train", *run, f"run_dir={tmp_path / name}", *more]) as job:
            return job.finish()

    assert train("whole")[0] == 0
    assert train("broken", "trainer.checkpoint_steps=1", stop)[0] == 143
    saved = torch.load(tmp_path / "broken/checkpoints/last.ckpt")
    assert len(saved["callbacks"]["MidEpoch"]["random"]) == 2
    assert train("broken", "+trainer.callbacks=[]")[0] == 0
    weights = (ssvm.load(tmp_path / x).state_dict() for x in ("broken", "whole"))
    assert_close(*weights, atol=0, rtol=0)


def test_a_recording_that_one_process_cannot_read_stops_both_with_one_message(five, tmp_path):
    root = shutil.copytree(five, tmp_path / "corpus")
    second = sorted(root.glob("train/**/*.wav"))[1]
    samples, rate = soundfile.read(second)
    samples[100] = math.nan
    soundfile.write(second, samples, rate, "FLOAT")
    run = [*COMMON, f"data.root={root}", f"run_dir={tmp_path}/run", "trainer.devices=2"]
    with warm.started(["train", *run]) as job:
        status, _, err = job.finish()
    assert status == 1 and err.count(second.name) == 1 and "Traceback" not in err
