import gc
import importlib.metadata
import os
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# Nearly all of the suite's time goes on compiling.
FLAGS = "--xla_llvm_disable_expensive_passes=true"
FLAGS += " --xla_cpu_parallel_codegen_split_count=1"  # the other cores run other tests
if importlib.metadata.version("jaxlib").startswith("0.10."):
    # Later versions refuse the first of these, and gain little from the others. The passes only
    # move work out of loops, and change no arithmetic.
    FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
    FLAGS += " --xla_disable_hlo_passes=simplify-while-loops,while-loop-constant-sinking"
    FLAGS += ",while-loop-invariant-code-motion"
else:
    FLAGS += " --xla_backend_optimization_level=1"
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share any GPU

import jax
import numpy as np
import pytest

from jaxtr.core import platform
from jaxtr.problem import compiling

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000)  # tracing makes many objects, and few of them are garbage


def forget_programs():
    compiling._jitted.cache_clear()
    jax.clear_caches()
    gc.collect()


def pytest_addoption(parser):
    parser.addoption("--as-accelerator", action="store_true", help="make its choices on a CPU")


def pytest_configure(config):
    if config.getoption("--as-accelerator"):
        platform.CPU = platform.ACCELERATOR


@pytest.fixture
def float32():
    """x64 is off, as it is for a user who has set nothing."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    if request.param is np.float32:
        request.getfixturevalue("float32")
    return request.param


@pytest.fixture
def accelerator(monkeypatch):
    """Its choices, on any device. A module uses this throughout, since programs are cached."""
    monkeypatch.setattr(platform, "CPU", platform.ACCELERATOR)


@pytest.fixture
def lenient():
    """For other libraries, whose own code relies on JAX's usual promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def _group(item):
    """Tests that may share programs: those of one module, under one setting of x64."""
    dtype = item.callspec.params.get("dtype") if hasattr(item, "callspec") else None
    return item.path, "float32" in item.fixturenames or dtype is np.float32


# How the names begin of the tests that take the longest for what they add.
EXHAUSTIVE = tuple(Path(__file__).with_name("exhaustive.txt").read_text().split())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # float32 is the harder case, and most other tests run in float64.
        twin = item.get_closest_marker("thorough") and "float64" in item.name.partition("[")[2]
        if item.get_closest_marker("cpu") and platform.current() is platform.ACCELERATOR:
            item.add_marker(pytest.mark.skip(reason="It is about the choices for a CPU."))
        if twin or item.name.startswith(EXHAUSTIVE):
            item.add_marker(pytest.mark.exhaustive)
    items.sort(key=_group)


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    # Each compiled kernel holds memory maps, of which a process may have only so many.
    if nextitem is not None and _group(nextitem) != _group(item):
        forget_programs()
