"""`pytest --quick`: one case of each test, less the kinds of work that take seconds.

A test is skipped when it comes to train a run of its own, start a process or trace a program. The
runs that fixtures share are still trained. A test with the marker `quick` runs whatever it does.
"""

import collections
import functools
import inspect
import pkgutil
import subprocess
import zlib

import pytest
from places import ROOT

OURS = (str(ROOT / "tests"), str(ROOT / "scripts"))
SLOW_FIXTURES = {"emulator", "real_data", "train"}
SLOW_CALLS = [
    "ssvm_torch.train",
    "subprocess.Popen.__init__",
    "torch.compile",
    "torch.export.export",
    "torch.library.opcheck",
    "warm.started",
]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a selection from every package")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    cases = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("quick") or SLOW_FIXTURES.isdisjoint(item.fixturenames):
            cases[item.path, item.originalname].append(item)
    # By a checksum, since the first case would be the same kind of space in every test.
    kept = [x[zlib.crc32(name.encode()) % len(x)] for (_, name), x in cases.items()]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


def skip_slow_work(request):
    """Called before such work."""
    if request.config.getoption("quick") and not request.node.get_closest_marker("quick"):
        pytest.skip("--quick")


@pytest.fixture(autouse=True)
def slow_calls(request, monkeypatch):
    if request.config.getoption("quick"):
        for name in SLOW_CALLS:
            monkeypatch.setattr(name, _guarded(pkgutil.resolve_name(name), request))


def _guarded(function, request):
    @functools.wraps(function)
    def call(*arguments, **options):
        caller = inspect.currentframe().f_back
        while caller.f_globals is vars(subprocess):
            caller = caller.f_back
        if caller.f_code.co_filename.startswith(OURS):  # an example in the docs runs to its end
            skip_slow_work(request)
        return function(*arguments, **options)

    return call
