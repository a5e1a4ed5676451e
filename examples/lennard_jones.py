"""The minima of a 13-atom Lennard-Jones cluster from many starts. Writes lennard_jones.png."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxtr

jax.config.update("jax_enable_x64", True)
ATOMS = 13
first, second = np.triu_indices(ATOMS, 1)


def energy(positions):
    inverse_sixth = jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)


# Each start is 13 sites of a small lattice, shaken, so that no two atoms overlap.
rng = np.random.default_rng(0)
sites = 1.1 * np.mgrid[:3, :3, :3].reshape(3, -1).T
starts = np.stack([rng.permutation(sites)[:ATOMS] for _ in range(1000)])
runs = jaxtr.minimize_batch(energy, starts + 0.1 * rng.normal(size=starts.shape), gtol=1e-6)

# A rotated cluster is the same cluster, so minima are told apart by their energy.
minima = jaxtr.distinct_minima(runs, by="fun", rtol=0, atol=1e-6)
print(runs.message)
print(
    f"{len(minima.fun)} minima; the lowest is {minima.fun[0]:.6f}, from {minima.counts[0]} starts"
)

figure = pyplot.figure(figsize=(9, 3.8), layout="constrained")
bars = figure.add_subplot(1, 2, 1, xlabel="energy", ylabel="starts", title="Distinct minima")
bars.vlines(minima.fun, 0, minima.counts)
shape = figure.add_subplot(1, 2, 2, projection="3d", title="The lowest: an icosahedron")
best = minima.x[0]
for pair in zip(first, second, strict=True):
    if np.linalg.norm(best[pair[0]] - best[pair[1]]) < 1.3:
        shape.plot(*best[list(pair)].T, color="0.6", linewidth=1)
shape.scatter(*best.T, s=150)
shape.set_aspect("equal")
shape.set_axis_off()
figure.savefig("lennard_jones.png", dpi=100)
