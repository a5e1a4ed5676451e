"""What suits the kind of device that a computation will run on.

A CPU runs a small loop as one kernel, in cache. An accelerator launches each kernel apart, and the
host reads a flag at each turn of a loop, so it wants few kernels, each with much to do.
"""

import sys
from typing import NamedTuple

import jax

KEEPS_BARRIERS = jax.__version_info__ >= (0, 11)  # before, XLA dropped them as it formed kernels


class Platform(NamedTuple):
    # How arithmetic is written.
    matmul_eps: float  # of a float32 product at the default precision; zero if that is full
    written_sums: int  # the most terms that are added one by one, within the kernel that makes them
    barriers: bool  # they keep XLA from repeating work, and fold sums for vector instructions
    wide_vectors: bool  # a batch asks for all of AVX-512, of which XLA would use half
    packing: bool  # a small solve is made into one kernel
    branches: bool  # one costs so little that it may stand inside each product
    blocks: bool  # a long sum of squares is taken in pieces that stay in cache
    jacobian_rows: int  # that are held at once, while J'J is summed; on a CPU, they stay in cache
    # Which factor.
    by_rows: bool  # elimination may take a row at a time
    sparse: bool  # one on the host can keep up with the products
    # How a batch goes.
    in_turn: bool  # one member after another, on threads, unless side by side is known to win
    lockstep_variables: int  # the most, for a pass with no inner loop
    lockstep_work: int  # the most, in one evaluation, for which that pays
    lockstep_members: int  # the fewest, since it takes longer to compile
    lanes: int  # the most members side by side
    least_narrowed: int  # lanes, for the last members to be given fewer
    lane_elements: int  # the most that their arrays may hold together
    # How long Python waits, in elementwise operations.
    slice_work: int  # of a first compiled call, before any has been timed
    pass_work: int  # that a pass costs however small the objective


CPU = Platform(
    matmul_eps=0,
    written_sums=4,
    barriers=True,
    wide_vectors=True,
    packing=True,
    branches=True,
    blocks=True,
    jacobian_rows=256,
    by_rows=True,
    sparse=True,
    in_turn=True,
    lockstep_variables=4 if KEEPS_BARRIERS else 2,
    lockstep_work=100,
    lockstep_members=2048,
    lanes=384,
    least_narrowed=384,
    lane_elements=2**21,
    slice_work=10**7,
    pass_work=10**3,
)
ACCELERATOR = Platform(
    matmul_eps=2**-10,
    written_sums=16,
    barriers=False,
    wide_vectors=False,
    packing=False,
    branches=False,
    blocks=False,
    jacobian_rows=16384,
    by_rows=False,
    sparse=False,
    in_turn=False,
    lockstep_variables=12,
    lockstep_work=10**5,
    lockstep_members=2,
    lanes=2**19,
    least_narrowed=2**14,
    lane_elements=2**30,
    slice_work=10**10,
    pass_work=10**8,
)


def name() -> str:
    """That of a computation whose arrays are committed to no device."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(default, "platform", default) or jax.default_backend()


def current() -> Platform:
    return CPU if name() == "cpu" else ACCELERATOR


def by_target(on_cpu: float, elsewhere: float) -> jax.Array | float:
    """For the device that the program is lowered for, which tracing cannot know."""
    if on_cpu == elsewhere:
        return on_cpu
    return jax.lax.platform_dependent(cpu=lambda: float(on_cpu), default=lambda: elsewhere)


def has_one_device() -> bool:
    """Then no array is spread over several. Automatic sharding does not always show in its type."""
    return jax.device_count(jax.config.jax_default_device and name()) == 1  # type: ignore[attr-defined]


def memory() -> int:
    """The bytes that JAX may use on the device. The host states no limit."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    device = default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]
    return (device.memory_stats() or {}).get("bytes_limit", sys.maxsize)


def room() -> int:
    """The elements that members side by side may hold: an eighth of memory in float64, since the
    estimates that are set against this can be low by half."""
    return min(current().lane_elements, memory() // 64)
