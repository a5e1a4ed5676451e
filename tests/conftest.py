import gc
import importlib.metadata
import os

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

import jax
import numpy as np
import pytest

from jaxtr.problem import compiling

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000)  # tracing makes many objects, and few of them are garbage


def forget_programs():
    compiling._jitted.cache_clear()
    jax.clear_caches()
    gc.collect()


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
def lenient():
    """For other libraries, whose own code relies on JAX's usual promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def _group(item):
    """Tests that may share programs: those of one module, under one setting of x64."""
    dtype = item.callspec.params.get("dtype") if hasattr(item, "callspec") else None
    return item.path, "float32" in item.fixturenames or dtype is np.float32


# These take the longest of all for what they add.
EXHAUSTIVE = (
    "test_a_costly_objective_takes_fewer_products",
    "test_a_feedback_gain_against_differences",
    "test_a_plateau_matters_only_in_a_constraint",
    "test_a_step_lost_in_rounding_does_not_raise",
    *(
        f"test_a_stored_state_runs_on[{name}"
        for name in ("costly", "five", "long", "optax", "paper")
    ),
    "test_a_success_is_right_in_any_linear_variables",
    "test_a_tail_beside_a_thousand",
    "test_both_directions_for_every_kind_of_objective",
    "test_controls_that_start_at_zero",
    "test_counts_have_their_exact_likelihood",
    "test_diffrax_with_its_default_adjoint",
    "test_every_front_end_fits_a_line",
    "test_example[digits]",
    "test_example[ode_fit]",
    "test_example[pinn]",
    "test_example[tune_ridge]",
    "test_first_and_second_derivatives",
    "test_four_devices[batch-Auto]",
    "test_four_devices[one_large_problem-Auto]",
    "test_robust_fits_match_scipy_and_their_errors_cover",
    "test_solvable",
    "test_the_far_tail_of_a_well",
    "test_the_second_stage_solves_from_the_start",
    "test_thousands_of_constraints",
    "test_two_processes_on_loopback",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # float32 is the harder case, and most other tests run in float64.
        twin = item.get_closest_marker("thorough") and "float64" in item.name.partition("[")[2]
        if twin or item.name.startswith(EXHAUSTIVE):
            item.add_marker(pytest.mark.exhaustive)
    items.sort(key=_group)


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    # Each compiled kernel holds memory maps, of which a process may have only so many.
    if nextitem is not None and _group(nextitem) != _group(item):
        forget_programs()
