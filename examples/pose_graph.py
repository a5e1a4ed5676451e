"""Map a robot's walk through a city, from its drifting odometry and the places that it sees twice.

There are 3,600 unknowns. jaxtr finds that their Hessian is sparse, and factorises it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy.spatial import cKDTree

import jaxtr

jax.config.update("jax_enable_x64", True)

POSES, SIGMA = 1200, np.array([0.05, 0.05, 0.01])  # forwards, sideways, and the turn


def seen_from(a, b):
    c, s, (dx, dy, turn) = jnp.cos(a[:, 2]), jnp.sin(a[:, 2]), (b - a).T
    return jnp.stack([c * dx + s * dy, c * dy - s * dx, turn], axis=1)


@jaxtr.sum_of_squares
def misfit(poses, i, j, measured):
    return (seen_from(poses[i], poses[j]) - measured) / SIGMA, 1e3 * poses[0]


rng = np.random.default_rng(0)
turns = np.where(np.arange(POSES) % 4 == 1, rng.choice([-1, 0, 1], POSES), 0)
heading = np.cumsum(turns) * np.pi / 2
truth = np.c_[np.cumsum(np.cos(heading)) - 1, np.cumsum(np.sin(heading)), heading]
loops = [(a, b) for a, b in sorted(cKDTree(truth[:, :2]).query_pairs(0.1)) if b - a > 5]
i, j = np.array([(k, k + 1) for k in range(POSES - 1)] + loops).T
measured = np.asarray(seen_from(truth[i], truth[j])) + SIGMA * rng.normal(size=(len(i), 3))

angle = np.append(0, np.cumsum(measured[: POSES - 1, 2]))
place = np.append(0, np.cumsum(measured[: POSES - 1, :2] @ [1, 1j] * np.exp(1j * angle[:-1])))
odometry = np.c_[place.real, place.imag, angle]

result = jaxtr.minimize(misfit, odometry, args=(i, j, measured))
print(result.message, f"It took {result.nhev} Hessian-vector products.")

last = np.zeros((POSES, 3), bool)
last[-1, :2] = True
errors = jaxtr.covariance(misfit, result, args=(i, j, measured), of=last)
print(errors)

figure, panels = pyplot.subplots(2, sharex=True, sharey=True, figsize=(6, 6), layout="constrained")
for axes, poses, title in zip(panels, (odometry, result.x), ("odometry", "solved"), strict=True):
    axes.plot(*truth[:, 1::-1].T, color="0.75", linewidth=1, label="truth")
    axes.plot(*poses[:, 1::-1].T, linewidth=1, label="estimate")
    axes.set(title=title, aspect="equal")
circle = np.exp(1j * np.linspace(0, 2 * np.pi, 60))
ellipse = 2 * np.linalg.cholesky(errors.matrix) @ np.stack([circle.real, circle.imag])
panels[1].plot(*(result.x[-1, :2, None] + ellipse)[::-1], color="C3", label="last pose, 2σ")
panels[1].legend(loc="lower center", ncols=3)
figure.savefig("pose_graph.png", dpi=90)
