"""Fit a decay curve in each of 4,096 pixels, as in relaxometry. Writes pixel_fits.png."""

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import jaxtr

times = jnp.linspace(5, 160, 16)


def signal(p):
    return p["level"] * jnp.exp(-times / p["lifetime"])


row, column = jnp.mgrid[:64, :64].reshape(2, -1)
disc = jnp.hypot(row - 24, column - 36) < 14
truth = {"level": 100 + 1.0 * row, "lifetime": jnp.where(disc, 90, 30 + column / 2)}
data = jax.vmap(signal)(truth) + 2 * jax.random.normal(jax.random.key(0), (64 * 64, 16))

fun = jaxtr.sum_of_squares(lambda p, y: signal(p) - y)
runs = jaxtr.minimize_batch(fun, {"level": 100, "lifetime": 50}, (data,), in_axes=0, x0_axis=None)
errors = jax.vmap(lambda p, y: jaxtr.covariance(fun, p, (y,)).standard_errors)(runs.x, data)
misses = (runs.x["lifetime"] - truth["lifetime"]) / errors["lifetime"]
print(runs.message)
print(f"{jnp.mean(jnp.abs(misses) < 2):.0%} of lifetimes are within two standard errors")

figure, panels = pyplot.subplots(1, 3, figsize=(10, 3), layout="constrained")
maps = {"true lifetime": truth, "fitted lifetime": runs.x, "standard error": errors}
for axes, (title, values) in zip(panels, maps.items(), strict=True):
    figure.colorbar(axes.imshow(values["lifetime"].reshape(64, 64)))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("pixel_fits.png", dpi=100)
