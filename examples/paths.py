"""The method's idea: Steihaug's path beside Tang and Yuan's. Writes paths.png and history.png."""

import jax
from matplotlib import pyplot

import jaxtr

jax.config.update("jax_enable_x64", True)


def valley(x):
    return (x[0] / 12) ** 2 + (x[1] - x[0] ** 2 / 150) ** 2 / 8


figure, panels = pyplot.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
names = {"steihaug": "A region on every step", "paper": "Newton steps while the model holds"}
for axes, (method, title) in zip(panels, names.items(), strict=True):
    result = jaxtr.minimize(valley, [-30, 14], method=method, history=True)
    axes.set(
        xlim=(-36, 10), ylim=(-9, 18), aspect="equal", title=f"{title}: {result.nit} iterations"
    )
    jaxtr.plot.path(result, valley, axes=axes)
    print(f"{method}: {result.nit} iterations")
figure.savefig("paths.png", dpi=100)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


result = jaxtr.minimize(rosenbrock, [-1.2, 1], method="paper", history=True)
jaxtr.plot.history(result).savefig("history.png", dpi=90)
