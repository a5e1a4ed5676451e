"""Whether the members of a batch go one after another, or side by side.

A CPU runs one small solve as a single loop in cache, which beats vector instructions that must take
every branch for every member. Side by side wins where all members multiply by one large matrix.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jaxtr.core.tolerances import FEW
from jaxtr.problem.batching import Batched
from jaxtr.problem.devices import is_cpu, is_lone_cpu
from jaxtr.problem.objective import Objective

# (The most lanes, the array elements that they may hold together.) On a CPU they should stay in
# cache. The figures for accelerators are a guess: none has been run.
CPU_LANES, ACCELERATOR_LANES = (32, 2**21), (16384, 2**28)
LARGE_MATRIX = 2**17  # elements; a smaller one stays in cache from one member to the next


def _shares_a_large_matrix(objective: Objective, given: Batched) -> bool:
    program = objective.output.program
    shared = jax.tree.leaves(given.apply(lambda _: None).tree)
    elements = max((math.prod(getattr(leaf, "shape", ())) for leaf in shared), default=0)
    # Elementwise work on the matrix would show as intermediate arrays of its size.
    return program.longest_sum > 0 and elements >= max(LARGE_MATRIX, program.elements)


def width(objective: Objective, n: int, given: Batched, history: int) -> int:
    """How many members to work on at once; zero for one after another."""
    if is_cpu() and not _shares_a_large_matrix(objective, given):
        return 0
    each = (objective.output.program.elements + 20 * n) * (n if n <= FEW else 1)
    most, room = CPU_LANES if is_cpu() else ACCELERATOR_LANES
    lanes = min(given.size, most, room // (each + 8 * history))
    return lanes if lanes > 1 else 0


def in_turn_under_vmap(solve: Callable[[Any, Any], Any], theta: Any, rest: Any) -> Any:
    """`solve(theta, rest)`. Under vmap its members take turns, where that is quicker."""
    jaxpr = theta[0].output.program.jaxpr
    # A batch may be spread over several devices unseen, and an effect may involve all its members.
    alone = is_lone_cpu() and jaxpr is not None and not jaxpr.effects
    if not alone or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return solve(theta, rest)
    traced_once, n = jax.jit(solve), theta[1].layout.flat.size
    mappable = custom_vmap(traced_once)

    @mappable.def_vmap
    def rule(size: int, mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        given = Batched(arguments, tuple(jax.tree.leaves(mapped)))
        if size == 0 or width(arguments[0][0], n, given, 0):
            outcomes = given.vmap(lambda member: traced_once(*member))
        else:
            outcomes = given.map(lambda member: mappable(*member))
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return mappable(theta, rest)
