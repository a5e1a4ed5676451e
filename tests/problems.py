"""Objectives and helpers that several test modules use."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxtr
from jaxtr.core.iterate import HANDED_ON

START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def chain_start(n):
    return np.tile(START, n // 2)


def quadratic(x, matrix, b):
    return x @ matrix @ x / 2 - b @ x


def symmetric(eigenvalues, rng):
    basis = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return basis * eigenvalues @ basis.T


def classification(rows=200, columns=4, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns))
    chance = 1 / (1 + np.exp(-features @ rng.normal(size=columns) / columns**0.5))
    return features, (rng.uniform(size=rows) < chance).astype(float)


def logistic(w, features, labels):
    z = features @ w
    return jnp.sum(jax.nn.softplus(z) - labels * z)


def logistic_solution(features, labels):
    """By Newton's method in NumPy."""
    w = np.zeros(features.shape[1])
    for _ in range(50):
        p = 1 / (1 + np.exp(-features @ w))
        w -= np.linalg.solve(features.T * (p * (1 - p)) @ features, features.T @ (p - labels))
    return w


def in_second_stage(fun, x0, *args, **keywords):
    """A solve that is handed on before its first step."""
    solver = jaxtr.Solver(fun, **keywords)
    state = solver.init(x0, *args)
    state = dataclasses.replace(state, iterate=state.iterate._replace(stage=jnp.int32(HANDED_ON)))
    while not state.done:
        state = solver.step(state, *args)
    return solver.result(state)


def tolerance(dtype, single, double):
    return single if dtype is np.float32 else double


@contextlib.contextmanager
def compilations():
    """Collects an entry for each program that XLA compiles meanwhile."""
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


# The exponential, written so that only some ways can differentiate it.


@jax.custom_vjp
def reverse_only_exp(x):
    return jnp.exp(x)


reverse_only_exp.defvjp(lambda x: (reverse_only_exp(x),) * 2, lambda y, weight: (weight * y,))


def forward_only_exp(x):
    def term(carry):
        k, last, total = carry
        return k + 1, last * x / k, total + last * x / k

    one = jnp.ones_like(x)
    return jax.lax.while_loop(lambda carry: carry[0] < 40, term, (1.0, one, one))[2]


@jax.custom_jvp
def host_exp(x):
    return jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
    )


@host_exp.defjvp
def _host_exp_jvp(primals, tangents):
    (x,) = primals
    y = jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
    )
    return y, y * tangents[0]


EXPONENTIALS = {"reverse": reverse_only_exp, "forward": forward_only_exp, "host": host_exp}


def swing(start, steps):
    """The least effort that brings a pendulum to rest in six seconds, with a limited torque."""
    dt = 6 / steps

    def defects(plan):
        states = jnp.vstack([start, plan[0]])
        angle, speed = ((states[1:] + states[:-1]) / 2).T
        rates = jnp.stack([speed, plan[1] - jnp.sin(angle)], axis=1)
        return jnp.diff(states, axis=0) - dt * rates, states[-1]

    return jaxtr.minimize(
        lambda plan: dt * jnp.sum(plan[1] ** 2),
        (jnp.zeros((steps, 2), start.dtype), jnp.zeros(steps, start.dtype)),
        bounds=jaxtr.Bounds((None, -0.4), (None, 0.4)),
        constraints=jaxtr.Constraint(defects, 0, 0),
    )
