"""What all tests share."""

import os
import signal
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, settings

from tests import tiers

os.environ["OPENBLAS_NUM_THREADS"] = "1"
pytest.register_assert_rewrite("tests.tolerances")

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


def pytest_addoption(parser):
    parser.addoption("--long-part", metavar="KEY", help="run the long tests that this text chooses")
    parser.addoption("--without-check", metavar="NAME", help="switch off a check of the learner")


def pytest_configure(config):
    if name := config.getoption("--without-check"):
        from bss_hpc.learning import settings as learner

        learner.DEFAULTS = replace(learner.DEFAULTS, without=frozenset([name]))


@pytest.hookimpl(tryfirst=True)  # The marks must be there before `-m` reads them.
def pytest_collection_modifyitems(config, items):
    for item in items:
        if tiers.is_slow(item.path):
            item.add_marker("slow")
    if (key := config.getoption("--long-part")) is not None:
        # A test that needs a timeout of its own takes too long for CI.
        long = [item for item in items if item.get_closest_marker("long")]
        short = [item for item in long if not item.get_closest_marker("timeout")]
        items[:] = tiers.long_part(short, key)


def reset_signals():
    """A shell's background job inherits SIGINT as ignored, and so would all that a test starts."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in signal.SIGTERM, signal.SIGUSR1:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])


reset_signals()  # for the fixtures that outlive a test


@pytest.fixture(autouse=True, scope="session")
def shared_runs(tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    os.environ["SHARED_TEST_RUNS"] = str(shared / "runs")


@pytest.fixture(autouse=True)
def usual_signals():
    reset_signals()
