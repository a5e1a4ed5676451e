"""Small networks: the error of the solution against time, from several starts.

Each optimiser runs in a jitted loop for the same time, compilation apart. The two solvers with
"batches" in their name draw new points from those of the problem at every update.
"""

import functools
import importlib
import os

import equinox  # Optimistix's states are its modules
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtr
from benchmarks import harness
from benchmarks.network_problems import PROBLEMS

os.environ["SSBROYDEN_ENABLE_X64"] = "0"  # or importing it would turn x64 on
BATCH = 256
LOOKS = 20  # at the error, in one run


def loss_of(residuals, points):
    pairs = zip(residuals, points, strict=True)
    return sum(jaxtr.sum_of_squares(residual, over=own) for residual, own in pairs)


def with_optax(optimizer, residuals, in_batches=False):
    optimizer = optax.with_extra_args_support(optimizer)

    def step(x, state, points):
        key, state = state
        if in_batches:
            key, own = jax.random.split(key)
            points = jax.tree.map(lambda a: jax.random.choice(own, a, (BATCH,)), points)
        loss = loss_of(residuals, points)
        if optax.tree.get(state, "value") is None:
            value, grad = jax.value_and_grad(loss)(x)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), (key, state)

    return lambda x, _: (jax.random.key(0), optimizer.init(x)), step


def with_optimistix(library, name, residuals):
    solver, fixed = getattr(importlib.import_module(library), name)(1e-30, 1e-30), []

    def fun(x, points):
        return loss_of(residuals, points)(x), None

    def init(x, points):
        shape = jax.eval_shape(fun, x, points)[0]
        state = solver.init(fun, x, points, {}, shape, None, frozenset())
        moving, fixed[:] = (parts := equinox.partition(state, equinox.is_array))[0], parts[1:]
        return moving

    def step(x, state, points):
        state = equinox.combine(state, *fixed)
        x, state, _ = solver.step(fun, x, points, {}, state, frozenset())
        return x, equinox.filter(state, equinox.is_array)

    return init, step


ADAM = optax.adam(optax.exponential_decay(3e-3, 5000, 0.5))
SOLVERS = {  # each with its steps in one compiled call
    "jaxtr": (functools.partial(with_optax, jaxtr.trust_region()), 1),
    "adam": (functools.partial(with_optax, ADAM), 50),
    "lbfgs": (functools.partial(with_optax, optax.lbfgs(memory_size=30)), 20),
    "bfgs": (functools.partial(with_optimistix, "optimistix", "BFGS"), 10),
    "ssbroyden": (functools.partial(with_optimistix, "ssbroyden_optimistix", "SSBroyden"), 10),
    "jaxtr-batches": (functools.partial(with_optax, jaxtr.trust_region(), in_batches=True), 5),
    "adam-batches": (functools.partial(with_optax, ADAM, in_batches=True), 200),
}


def _is_tried(name, solver):
    if solver in ("bfgs", "ssbroyden"):  # their matrix would have 24 million entries
        return name != "helmholtz-wide"
    return "batches" not in solver or name in ("helmholtz", "health")


def measure(options, name, solver):
    if not _is_tried(name, solver):
        return {"calls": [], "curves": []}
    harness.configure(float32=name.endswith("float32"))
    jax.config.update("jax_default_matmul_precision", "highest")
    (make, steps), curves, advance = SOLVERS[solver], [], None
    for seed in range(options.starts):
        x, terms, error = PROBLEMS[name](np.random.default_rng(seed))
        points = jax.tree.map(jnp.asarray, [points for _, points in terms])
        if advance is None:
            init, step = make([residual for residual, _ in terms])

            @jax.jit
            def advance(carry, points, step=step):
                return jax.lax.fori_loop(0, steps, lambda _, now: step(*now, points), carry)

            # L-BFGS's state begins with weak types, and so is compiled for twice.
            calls, carry = [], (x, init(x, points))
            for _ in range(3):
                carry, seconds = harness.timed(functools.partial(advance, carry, points))
                calls.append(seconds)
        carry, spent, curve = (x, init(x, points)), 0.0, []
        while spent < options.seconds:
            carry, seconds = harness.timed(functools.partial(advance, carry, points))
            spent += seconds
            if spent * LOOKS >= options.seconds * (len(curve) + 1):
                curve.append((spent, error(carry[0])))
        curves.append(curve)
    return {"calls": calls, "curves": curves}


def plot(rows, path):
    from matplotlib import pyplot

    names = list(next(iter(rows.values())))
    figure, grid = pyplot.subplots(
        -(-len(names) // 3), 3, figsize=(11, 6), layout="constrained", squeeze=False
    )
    for axes, name in zip(grid.flat, names, strict=False):
        for k, (solver, own) in enumerate(rows.items()):
            for seed, curve in enumerate(own[name]["curves"]):
                axes.semilogy(*np.transpose(curve), f"C{k}", lw=1, label=None if seed else solver)
        axes.set(title=name, xlabel="seconds", ylabel="relative error")
    figure.legend(*grid.flat[0].get_legend_handles_labels(), loc="outside right")
    figure.savefig(path, dpi=90)


def main(arguments=None):
    parser = harness.parser(__doc__, SOLVERS)
    parser.add_argument("--seconds", type=float, default=15, help="for each run")
    parser.add_argument("--starts", type=int, default=3)
    options = parser.parse_args(arguments)
    rows = harness.run("networks", options, PROBLEMS, functools.partial(measure, options))
    print("Median error at the end (seconds of the first three calls, which include compilation)")
    for name in next(iter(rows.values())):
        print(name)
        for solver, own in rows.items():
            if not own[name]["curves"]:
                continue
            median = np.median([curve[-1][1] for curve in own[name]["curves"]])
            print(f"  {solver:14} {median:9.3g} {np.round(own[name]['calls'], 1)}")
    plot(rows, options.out / "networks.png")


if __name__ == "__main__":
    main()
