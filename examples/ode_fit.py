"""Fit the rates of a predator-prey model to noisy counts, through a Diffrax solve."""

import diffrax
import jax
import jax.numpy as jnp

import jaxtr

jax.config.update("jax_enable_x64", True)
times = jnp.linspace(0, 10, 40)


def growth(t, populations, rates):
    prey, predators = populations
    return jnp.stack(
        [prey * (rates[0] - rates[1] * predators), predators * (rates[2] * prey - rates[3])]
    )


def simulate(rates):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(growth),
        diffrax.Tsit5(),
        t0=0,
        t1=times[-1],
        dt0=0.1,
        y0=jnp.array([2.0, 1.0]),
        args=rates,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
        throw=False,  # a failed solve then gives infinities, from which jaxtr steps back
    ).ys


def misfit(rates, observed):
    return jnp.sum((simulate(rates) - observed) ** 2)


truth = jnp.array([1.0, 0.5, 0.4, 0.8])
observed = simulate(truth) + 0.05 * jax.random.normal(jax.random.key(0), (40, 2))
result = jaxtr.minimize(misfit, [0.8, 0.6, 0.5, 1.0], args=(observed,))
print(result)
print("  truth:", truth)
