"""Fit a decay curve in each of 4,096 pixels, as in relaxometry. Writes pixel_fits.png."""

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import jaxtr

times = jnp.linspace(5, 160, 16)


def signal(t, level, lifetime):
    return level * jnp.exp(-t / lifetime)


row, column = jnp.mgrid[:64, :64].reshape(2, -1)
disc = jnp.hypot(row - 24, column - 36) < 14
truth = {"level": 100 + 1.0 * row, "lifetime": jnp.where(disc, 90, 30 + column / 2)}
clean = signal(times, truth["level"][:, None], truth["lifetime"][:, None])
data = clean + 2 * jax.random.normal(jax.random.key(0), clean.shape)

fits = jaxtr.curve_fit(signal, times, data, {"level": 100, "lifetime": 50}, batch_axis=0)
errors = fits.standard_errors
misses = (fits.x["lifetime"] - truth["lifetime"]) / errors["lifetime"]
print(fits)
print(f"{jnp.mean(jnp.abs(misses) < 2):.0%} of lifetimes are within two standard errors")

figure, panels = pyplot.subplots(1, 3, figsize=(10, 3), layout="constrained")
maps = {"true lifetime": truth, "fitted lifetime": fits.x, "standard error": errors}
for axes, (title, values) in zip(panels, maps.items(), strict=True):
    figure.colorbar(axes.imshow(values["lifetime"].reshape(64, 64)))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("pixel_fits.png", dpi=100)
