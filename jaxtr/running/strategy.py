"""Whether the members of a batch go one after another or side by side, and how many at once.

A CPU runs one small solve as a single loop in cache. Side by side wins there only if all members
multiply by one large matrix, or if a pass is so cheap that vector instructions can take it whole.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtr.core import curvature, platform
from jaxtr.core.factors import band, cholesky
from jaxtr.core.tolerances import FEW
from jaxtr.problem import points
from jaxtr.problem.batching import Batched
from jaxtr.problem.objective import Objective
from jaxtr.problem.options import Options
from jaxtr.running.sensitivity import Theta

LARGE_MATRIX = 2**17  # elements; a smaller one stays in cache from one member to the next
MATRIX_LANES = 32  # on a CPU; more gain nothing from sharing the matrix
NARROWING = 16  # the last members, and those that are handed on, get lanes fewer by this factor


class Strategy(NamedTuple):
    width: int = 0  # how many lanes; zero is in turn
    narrow: int = 0  # those for the last members; zero if they stay where they are
    lockstep: bool = False  # a pass has no inner loop


def _shares_a_large_matrix(objective: Objective, given: Batched) -> bool:
    program = objective.output.program
    shared = jax.tree.leaves(given.apply(lambda _: None).tree)
    elements = max((math.prod(getattr(leaf, "shape", ())) for leaf in shared), default=0)
    # Elementwise work on the matrix would show as intermediate arrays of its size.
    return program.longest_sum > 0 and elements >= max(LARGE_MATRIX, program.elements)


def _suits_lockstep(theta: Theta, size: int) -> bool:
    """It forms H in every pass, and takes both sides of every branch."""
    suited, (objective, inputs) = platform.current(), theta
    n, work = inputs.layout.flat.size, objective.output.program.work
    pays = n <= suited.lockstep_variables and work <= suited.lockstep_work
    # On a CPU, the passes for each face of a box outweigh the gain.
    if not pays or size < suited.lockstep_members or (suited.in_turn and inputs.bounds):
        return False
    problem = objective.problem(inputs._replace(bounds=None))
    able = problem.allows_matrices and problem.takes_together(n)
    return able and not curvature.takes_secant_steps(problem)


def most_lanes(theta: Theta, history: int = 0, second: bool = False) -> int:
    """That there is room for, and that the objective allows."""
    program, n = theta[0].output.program, theta[1].layout.flat.size
    each = (program.elements + 20 * n) * (n if n <= FEW else 1) + 8 * history
    each += 3 * points.elements(theta[0].terms, theta[1])
    if second and n > FEW:
        each += 4 * n * (n if n in cholesky.SIZES else band.COLOURS)  # a factor
    return min(platform.current().lanes, platform.room() // each) if program.can_be_mapped else 0


def choose(given: Batched, options: Options, second: bool) -> Strategy:
    """For one stage of the batched (θ, limits, start)."""
    suited, theta = platform.current(), given.tree[0]
    lockstep = not second and _suits_lockstep(theta, given.size)
    width = min(given.size, most_lanes(theta, options.history, second))
    if suited.in_turn and not lockstep:
        width = min(width, MATRIX_LANES if _shares_a_large_matrix(theta[0], given) else 0)
    elif second and theta[0].constraints is None:
        width = min(width, suited.lanes // NARROWING)
    if width <= 1:
        return Strategy()
    # Each width is compiled apart, which is not worth it for a few lanes or for the second stage.
    narrow = width // NARROWING if width >= suited.least_narrowed and not second else 0
    return Strategy(width, narrow, lockstep)


def members_that_fit(given: Batched, options: Options) -> int:
    """Of the batched (x0, ...), in half of the device's memory, with their outcomes."""

    def elements(tree: Any) -> int:
        return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))

    one = given.apply(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], float), lambda _: None)
    n = elements(one.tree[0]) or elements(given.tree[0])
    outcome = 20 + 2 * n + n * n * options.normal_matrix + 70 * options.history
    # The outcomes are copied on their way to the result, and aux may be as large as the data.
    return max(platform.memory() // 2 // (8 * (2 * elements(one) + 4 * outcome)), 1)
