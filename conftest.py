"""Settings shared by the tests and the docstring examples."""

import gc
import logging
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run side by side already

import jax
import pytest
from hypothesis import HealthCheck, Phase, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# LLVM compiles four times faster without optimising. The contract test turns that back on.
quick = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
emitters = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
os.environ.setdefault("XLA_FLAGS", quick + emitters)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(50_000)  # tracing makes many objects and little garbage

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    phases=(Phase.explicit, Phase.generate),  # shrinking would compile over and over
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


class _Reraise(logging.Handler):
    """A fault of the interpreter costs a user only time, but must fail a test."""

    def emit(self, record):
        raise record.exc_info[1]


logging.getLogger("nsjax.interpreter").addHandler(_Reraise())
logging.getLogger("nsjax.interpreter").setLevel(logging.INFO)


@pytest.fixture
def float32():
    """Run the test under JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def optimised(monkeypatch):
    """Let nsjax compile new solvers with the options that its users get."""
    monkeypatch.setenv("XLA_FLAGS", "")


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry whenever XLA compiles."""
    monkeypatch.setattr("nsjax.runtime.staging._VARIANTS_PER_SWEEP", 2**62)  # which would add some
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _examples_use_default_precision(request):
    with jax.enable_x64(not isinstance(request.node, pytest.DoctestItem)):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    """Thousands of live executables exhaust the memory mappings that Linux allows a process."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 25_000:
                jax.clear_caches()


def pytest_sessionfinish():
    """pytest collects garbage several times as it exits, which takes long with so many traces."""
    gc.freeze()
