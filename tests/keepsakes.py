"""Writes `saved/stored-N.zip`: what a user may have kept from the release of format N.

Run `python -P -m tests.keepsakes` with that release's `jaxtr` ahead of this checkout on the
path. It uses only what the release had. Never rewrite the file of a released format.
"""

import io
import pathlib
import pickle
import zipfile

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtr

STEPS = 3
TIMES = np.arange(6.0)
COUNTS = np.array([41.0, 23.0, 16.0, 8.0, 6.0, 2.0])


def valley(p):
    x = jnp.append(p["head"], p["tail"])
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def with_aux(p):
    return valley(p), {"twice": 2 * p["head"], "name": "valley"}


def costly(p):
    mixing = jnp.cos(jnp.outer(jnp.arange(1000.0), jnp.linspace(1, 1.2, 40)))
    return jnp.sum(jnp.cosh(mixing @ (p["tail"] - 1))) + (p["head"] - 1) ** 2


def first_of_tail(p):
    return p["tail"][0]


def wells(x):
    return (x**2 - 1) ** 2 + x / 4


def decay(t, level, rate):
    return level * jnp.exp(-rate * t)


def misfit(p):
    return decay(TIMES, *p) - COUNTS


def start(tail):
    return {"head": jnp.array(0.25), "tail": jnp.linspace(0.75, 0.5, tail)}


def solvers(version):
    """Each with the length of its tail, which decides what an earlier format cached."""
    found = {
        "solver": (jaxtr.Solver(with_aux, has_aux=True, history=4), 2),
        "five": (jaxtr.Solver(valley), 4),
        "long": (jaxtr.Solver(valley, history=4), 99),
        "costly": (jaxtr.Solver(costly), 40),
        "paper": (jaxtr.Solver(valley, method="paper", gtol=1e-9), 2),
    }
    if version >= 2:
        pinned = jaxtr.Constraint(first_of_tail, 1, 1)
        found["constrained"] = jaxtr.Solver(valley, constraints=pinned, history=4), 2
    return found


def chain():
    return optax.chain(jaxtr.trust_region(valley), optax.scale_by_schedule(lambda _: 1.0))


def train(run, steps):
    optimizer = chain()
    update = jax.jit(optimizer.update)
    for _ in range(steps):
        updates, state = update(run["params"], run["opt"], run["params"])
        run = {"opt": state, "params": optax.apply_updates(run["params"], updates)}
    return run


def fresh_run():
    return {"opt": chain().init(start(2)), "params": start(2)}


def states(version):
    for name, (solver, tail) in solvers(version).items():
        state = solver.init(start(tail))
        for _ in range(STEPS):
            state = solver.step(state)
        yield name, state
    yield "optax", train(fresh_run(), STEPS)


def answers(version):
    yield "result", jaxtr.minimize(with_aux, start(2), has_aux=True, history=4)
    yield "failure", jaxtr.minimize(valley, start(2), maxiter=1)
    yield "runs", (runs := jaxtr.minimize_batch(wells, jnp.array([-2.0, 0.5, 2.0])))
    yield "minima", jaxtr.distinct_minima(runs)
    squares = jaxtr.sum_of_squares(misfit)
    yield "covariance", jaxtr.covariance(squares, jaxtr.minimize(squares, [30.0, 1.0]).x)
    yield "settings", jaxtr.Solver(wells, method="paper", bounds=jaxtr.Bounds(0.0, 0.5))
    if version >= 2:
        limit = {"limit": jaxtr.Constraint(jnp.sum, upper=0.5)}
        yield "limited", jaxtr.minimize(wells, 0.4, constraints=limit)
        p0 = {"level": 30.0, "rate": 1.0}
        yield "fit", jaxtr.curve_fit(decay, TIMES, COUNTS, p0, bounds=(0, np.inf))
        yield "poisson", jaxtr.curve_fit(decay, TIMES, COUNTS, p0, loss="poisson")
        rows = np.stack([COUNTS, 2 * COUNTS])
        yield "fits", jaxtr.curve_fit(decay, TIMES, rows, p0, batch_axis=0, loss="huber", f_scale=9)
        gappy = np.where(TIMES == 2, np.nan, COUNTS)
        yield "gappy", jaxtr.curve_fit(decay, TIMES, gappy, p0, nan_policy="omit", fixed="rate")
    if version >= 3:
        yield "likelihood", jaxtr.likelihood_fit(counts_nll, {"rate": 9.0}, COUNTS)


def counts_nll(p, counts):
    return jnp.sum(p["rate"] - counts * jnp.log(p["rate"]))


def write():
    version = int(jaxtr.trust_region().init(jnp.zeros(1)).version)
    path = pathlib.Path(__file__).parent / "saved" / f"stored-{version}.zip"
    with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive:
        for name, state in states(version):
            archive.writestr(f"{name}.pickle", pickle.dumps(state))
            np.savez(leaves := io.BytesIO(), *jax.tree.leaves(state))
            archive.writestr(f"{name}.npz", leaves.getvalue())
        for name, answer in answers(version):
            # A fit of format 2 holds the type of functions, which `pickle` cannot name.
            by_value = version == 2 and hasattr(answer, "chi_square")
            archive.writestr(f"{name}.pickle", (cloudpickle if by_value else pickle).dumps(answer))


if __name__ == "__main__":
    from tests import keepsakes  # or the pickles would look for their functions in `__main__`

    jax.config.update("jax_enable_x64", True)
    keepsakes.write()
