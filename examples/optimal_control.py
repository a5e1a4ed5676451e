"""Bring a pendulum to rest with a weak motor, from many starts at once. Writes control.png."""

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import jaxtr

jax.config.update("jax_enable_x64", True)
STEPS, DURATION, MOST_TORQUE = 30, 6.0, 0.4
dt = DURATION / STEPS


def rate(state, torque):
    angle, speed = state
    return jnp.stack([speed, torque - jnp.sin(angle)])


def effort(plan, start):
    return dt * jnp.sum(plan["torque"] ** 2)


def defects(plan, start):
    """How far each step is from the laws of motion, by the midpoint rule."""
    states = jnp.vstack([start, plan["states"]])
    middles = (states[:-1] + states[1:]) / 2
    return jnp.diff(states, axis=0) - dt * jax.vmap(rate)(middles, plan["torque"])


def steer(start):
    return jaxtr.minimize(
        effort,
        {"states": jnp.zeros((STEPS, 2)), "torque": jnp.zeros(STEPS)},
        args=(start,),
        bounds=jaxtr.Bounds(
            {"states": None, "torque": -MOST_TORQUE}, {"states": None, "torque": MOST_TORQUE}
        ),
        constraints={
            "motion": jaxtr.Constraint(defects, 0, 0),
            "rest": jaxtr.Constraint(lambda plan, _: plan["states"][-1], 0, 0),
        },
    )


def first_torque(start):
    result = steer(start)
    return result.x["torque"][0], result


# The derivative of the first torque by the start is the gain of a feedback controller.
starts = jnp.array([[0.4, 0.0], [0.8, 0.3], [-1.4, 0.0], [2.5, 0.0]])
gains, results = jax.jit(jax.vmap(jax.grad(first_torque, has_aux=True)))(starts)

figure, (upper, lower) = pyplot.subplots(2, sharex=True, layout="constrained")
times = dt * jnp.arange(STEPS + 1)
for i, start in enumerate(starts):
    status = jaxtr.Status(int(results.status[i])).name
    print(f"from {start}: {status}, effort {results.fun[i]:.4f}, gain {gains[i].round(3)}")
    if results.success[i]:
        upper.plot(times, jnp.append(start[0], results.x["states"][i, :, 0]))
        lower.stairs(results.x["torque"][i], times, baseline=None)
upper.set(ylabel="angle")
lower.set(ylabel="torque", xlabel="time")
figure.savefig("control.png", dpi=90)
