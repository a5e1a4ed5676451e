"""Dolan-Moré performance profiles."""

import pathlib

import numpy as np


def draw(path: pathlib.Path, results: dict, panels: dict[str, str]) -> None:
    """A panel for each measure: the share of problems solved within a factor of the best cost."""
    from matplotlib import pyplot

    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    size = (7.2, 3.8) if columns == 1 else (3.6 * columns, 3.2 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    factors = np.geomspace(1, 256, 400)
    for index, (key, title) in enumerate(panels.items()):
        costs = np.array(
            [
                [row[key] if row["solved"] else np.inf for row in own.values()]
                for own in results.values()
            ]
        )
        costs = np.maximum(costs, 1e-9 if key == "seconds" else 1)
        best = costs.min(axis=0)
        axes = figure.add_subplot(rows, columns, index + 1)
        for solver, own in zip(results, costs, strict=True):
            within = np.isfinite(own) & (own <= factors[:, None] * best)
            axes.step(factors, within.mean(axis=1), where="post", label=solver)
        axes.set_xscale("log", base=2)
        axes.set(title=title, xlabel="factor over the best", ylim=(0, 1), xlim=(1, 256))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("share of problems")
    # Outside, where it can hide no curve.
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)
    print(f"\nProfiles are in {path}")
