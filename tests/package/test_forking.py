"""A forked child gives its parent's answers. One that hangs is killed, and fails the test."""

import multiprocessing
import re
import threading
from pathlib import Path

import pytest
import torch

import ssvm_torch as ssvm
from ssvm_torch import forking
from ssvm_torch.ops import openmp
from ssvm_torch.ops.mixtures import Mixtures
from ssvm_torch.threads import in_parallel

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def in_child(function):
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=lambda: writer.send(function()))
    child.start()
    writer.close()
    try:
        assert reader.poll(60), "the child hangs"
        return reader.recv()
    finally:
        child.kill()
        child.join()


def answers():
    """Of each kernel that uses threads, and of an operation that torch shares among them."""
    torch.manual_seed(0)
    emissions, transitions = torch.randn(32, 40, 17), torch.randn(17, 17)
    labels = torch.randint(1, 17, (32, 5))
    mixtures = Mixtures(
        torch.randn(3, 2, 17).requires_grad_(), torch.randn(3, 2, 18), torch.eye(3, 2)
    )
    scores = mixtures.scores(emissions.flatten(0, 1))
    loops = ssvm.Graph(emissions, labels[:, :3] * torch.tensor([0, 0, 1]), torch.zeros(32))
    found = [
        ssvm.Chain(emissions, transitions).viterbi().score,
        ssvm.Chain(emissions.repeat(1, 4, 1).view(1, -1, 17), transitions).log_partition(),
        ssvm.SemiMarkov.from_frames(emissions, transitions[:3], transitions).entropy(),
        loops.entropy(),
        ssvm.cml_loss(ssvm.Ctc(emissions), ssvm.Transcript(labels), "none"),
        loops.log_partition(),
        scores[::100],
        torch.autograd.grad(scores.sum(), mixtures.scale)[0],
        torch.ones(1 << 17).cos()[::10_000],
    ]
    return [x.tolist() for x in found]


@pytest.mark.skipif(openmp._pause is None, reason="this OpenMP cannot end its threads")
def test_a_child_and_a_grandchild_have_their_parents_answers_and_threads():
    def state():
        return answers(), torch.get_num_threads()

    wanted = answers(), 2
    assert in_child(lambda: (state(), in_child(state))) == (wanted, wanted)
    assert state() == wanted


def test_under_an_older_openmp_a_child_answers_on_one_thread(monkeypatch):
    monkeypatch.setattr(openmp, "_pause", None)
    wanted = answers()
    assert in_child(lambda: (answers(), torch.get_num_threads())) == (wanted, 1)
    assert torch.get_num_threads() == 2


def test_a_child_searches_though_other_threads_were_searching():
    """The searches are large enough to take their working memory from what is kept."""
    space, stop = ssvm.Chain(torch.randn(4, 600, 17), torch.randn(17, 17)), threading.Event()

    def search():
        return space.log_partition().tolist()

    def keep_searching():
        while not stop.is_set():
            search()

    thread = threading.Thread(target=keep_searching)
    thread.start()
    try:
        assert [in_child(search) for _ in range(3)] == 3 * [search()]
    finally:
        stop.set()
        thread.join()


def test_a_child_finishes_a_parallel_map_that_its_parent_began():
    parent, forked = multiprocessing.current_process(), threading.Event()

    def square(i):
        if i > 0 and multiprocessing.current_process() is parent:
            forked.wait()
        return i * i

    results = in_parallel(square, range(20))
    assert next(results) == 0
    try:
        rest = in_child(lambda: list(results))
    finally:
        forked.set()
    assert rest == list(results) == [i * i for i in range(1, 20)]


def test_a_child_does_not_wait_for_locks_that_another_thread_held():
    lock, held, forked = forking.Lock(), threading.Event(), threading.Event()

    class Slow:
        @forking.cached_property
        def value(self):
            with lock:
                if not held.is_set():
                    held.set()
                    forked.wait()
            return 7

    thread = threading.Thread(target=lambda: Slow().value)
    thread.start()
    held.wait()
    try:
        assert in_child(lambda: Slow().value) == 7
    finally:
        forked.set()
        thread.join()


def test_a_child_keeps_a_lock_that_the_forking_thread_held():
    lock = forking.Lock()
    with lock:
        assert in_child(lambda: lock.__exit__() or "released") == "released"


def test_every_lock_of_the_package_is_one_that_survives_a_fork():
    plain = re.compile(r"threading\.R?Lock\(|@(functools\.)?cached_property")
    sources = {x: x.read_text("utf-8") for x in Path(ssvm.__file__).parent.rglob("*.py")}
    unsafe = [k for k, x in sources.items() if plain.search(x) and "register_at_fork" not in x]
    assert not unsafe, "use forking.Lock and forking.cached_property"
