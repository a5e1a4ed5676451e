"""What an expert would write: sparse derivatives, assembled from those of each element."""

import types
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
from scipy.sparse import csc_array

from benchmarks.structured_problems import MOST_FORCE, SWING_UP, Structured, cart_rate

DECREMENT = 1e-14  # of f, at which Newton's method has as many digits as jaxtr's default


def newton(problem: Structured) -> Callable[[], float]:
    """Newton's or Gauss-Newton's method with backtracking. The pattern and ordering are kept."""
    (term, indices, data, squares), size = problem.elements, problem.x0.size

    def value_of(own, row):
        return jnp.sum(term(own, row) ** 2) / 2 if squares else term(own, row)

    def curvature(own, row):
        if not squares:
            return jax.hessian(term)(own, row)
        slopes = jax.jacfwd(term)(own, row)
        return slopes.T @ slopes

    rows, columns = np.broadcast_arrays(indices[:, :, None], indices[:, None, :])
    kept = np.flatnonzero((rows >= 0) & (rows <= columns))
    keys, places = np.unique((columns * size + rows).ravel()[kept], return_inverse=True)
    starts = np.searchsorted(keys // size, np.arange(size + 1))
    upper = csc_array((1.0 * (keys // size == keys % size), keys % size, starts))
    factor = qdldl.Solver(upper, upper=True)

    @jax.jit
    def value(x):
        return jnp.sum(jax.vmap(value_of)(jnp.append(x, 0)[indices], data))

    @jax.jit
    def derivatives(x):
        blocks = jax.vmap(curvature)(jnp.append(x, 0)[indices], data).ravel()[kept]
        return *jax.value_and_grad(value)(x), jax.ops.segment_sum(blocks, places, len(keys))

    def solve():
        x = problem.x0.ravel()
        while True:
            fun, gradient, upper.data = map(np.array, derivatives(x))
            factor.update(upper, upper=True)
            step = -factor.solve(gradient)
            while (promise := -gradient @ step) > DECREMENT * abs(fun):
                if value(x + step) <= fun - 1e-4 * promise:
                    break
                step /= 2
            else:
                return float(fun)
            x = x + step

    return solve


def ipopt(problem: Structured) -> Callable[[], float]:
    """On the cart-pole, with the exact Hessian."""
    import cyipopt

    nodes, steps = len(problem.x0), len(problem.x0) - 1
    weights, own = np.r_[1, np.full(steps - 1, 2), 1] / steps, np.arange(5 * nodes).reshape(-1, 5)

    @jax.jit
    def jacobian(z):
        slopes, eye = jax.vmap(jax.jacfwd(cart_rate))(z) / steps, jnp.eye(4, 5)[None]
        motion = jnp.concatenate([-eye - slopes[:-1], eye - slopes[1:]], axis=2)
        return jnp.concatenate([jnp.ones(4), motion.ravel(), jnp.ones(4)])

    @jax.jit
    def hessian(z, multipliers, share):
        forces = jnp.pad(multipliers.reshape(-1, 4)[1:-1], ((1, 1), (0, 0)))
        blocks = jax.vmap(jax.hessian(lambda node, force: force @ cart_rate(node)))
        blocks = blocks(z, -(forces[1:] + forces[:-1]) / steps).at[:, 4, 4].add(2 * share * weights)
        return blocks[:, *np.tril_indices(5)].ravel()

    def on_nodes(function):
        return lambda x, *rest: np.asarray(function(x.reshape(-1, 5), *rest)).ravel()

    rows = np.repeat(np.arange(4 * (nodes + 1)), [1] * 4 + [10] * 4 * steps + [1] * 4)
    columns = np.r_[own[0, :4], np.tile(np.c_[own[:-1], own[1:]], 4).ravel(), own[-1, :4]]
    defects = jax.jit(lambda z: problem.keywords["constraints"].fun(z, SWING_UP))
    functions = types.SimpleNamespace(
        objective=lambda x: weights @ x[4::5] ** 2,
        gradient=lambda x: np.outer(2 * weights * x[4::5], np.eye(5)[4]).ravel(),
        constraints=on_nodes(defects),
        jacobian=on_nodes(jacobian),
        hessian=on_nodes(hessian),
        jacobianstructure=lambda: (rows, columns),
        hessianstructure=lambda: tuple(own[:, side].ravel() for side in np.tril_indices(5)),
    )
    most, zeros = np.tile([np.inf] * 4 + [MOST_FORCE], nodes), np.zeros(4 * (nodes + 1))
    solver = cyipopt.Problem(own.size, len(zeros), functions, -most, most, zeros, zeros)
    for name, option in {"print_level": 0, "sb": "yes"}.items():
        solver.add_option(name, option)

    def solve():
        facts = solver.solve(problem.x0.ravel())[1]
        return facts["obj_val"] if facts["status"] == 0 else np.nan

    return solve
