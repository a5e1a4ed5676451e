"""Pictures of a solve, and of a fit. They need matplotlib, the `plot` extra."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxtr.core import history as kinds_of_step
from jaxtr.fitting import Fit
from jaxtr.fitting.data import at_places
from jaxtr.fitting.model import MixingModel
from jaxtr.problem.inputs import split_args
from jaxtr.problem.parameters import lay_out
from jaxtr.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["fit", "history", "path"]

_MARKS: dict[int, dict[str, Any]] = {
    kinds_of_step.NEWTON: {"label": "Newton", "marker": "o", "color": "#0072b2"},
    kinds_of_step.REGION: {"label": "region", "marker": "s", "color": "#009e73"},
    kinds_of_step.BACKTRACKED: {"label": "backtracked", "marker": "v", "color": "#e69f00"},
    kinds_of_step.REJECTED: {"label": "rejected", "marker": "x", "color": "#d55e00"},
    kinds_of_step.ESCAPE: {"label": "saddle escape", "marker": "*", "color": "#cc79a7"},
}


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`jaxtr.plot` needs matplotlib: `pip install matplotlib`.") from error
    return pyplot


def _rows(result: Result) -> tuple[Any, bool]:
    """The recorded iterations, and whether they are all of them."""
    if result.history is None:
        raise ValueError("This result has no history: solve with `history=True`.")
    if np.ndim(result.status):
        raise ValueError("Plot one member of a batch, such as `runs.best()`.")
    rows = jax.tree.map(lambda column: np.asarray(column)[: int(result.nit)], result.history)
    return rows, len(rows.fun) == int(result.nit)


def _mark(axes: "Axes", kinds: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    for kind, style in _MARKS.items():
        if (chosen := np.flatnonzero(kinds == kind)).size:
            axes.plot(x[chosen], y[chosen], linestyle="", markersize=5, zorder=3, **style)


def history(result: Result) -> "Figure":
    """Draw f, the gradient's norm and the radius by iteration, marking each kind of step.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> figure = jaxtr.plot.history(jaxtr.minimize(jnp.cosh, 3.0, history=True))
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['f', '‖g‖', 'radius']
    """
    rows, whole = _rows(result)
    figure, panels = _pyplot().subplots(3, sharex=True, figsize=(7, 6), layout="constrained")
    series: dict[str, np.ndarray] = {
        "f": np.append(rows.fun, [result.fun] * whole),
        "‖g‖": np.append(rows.gradient_norm, [result._gradient_norm] * whole),
        "radius": rows.radius,
    }
    for axes, (name, values) in zip(panels, series.items(), strict=True):
        axes.plot(values, color="0.6", linewidth=1)
        _mark(axes, rows.kind, np.arange(len(values)), values)
        axes.set_ylabel(name)
        if np.all(values >= 0) and np.any(values > 0):
            axes.set_yscale("log", nonpositive="mask")
    panels[-1].set_xlabel("iteration")
    panels[-1].xaxis.get_major_locator().set_params(integer=True)
    if len(rows.kind):
        panels[0].legend()
    return figure


def _points(fit: Fit, curve: int | None) -> tuple[Any, ...]:
    """For the points that one curve kept: x, y, the deviations if known, and the mask."""
    if np.ndim(fit.status) != (curve is not None):
        raise ValueError("For a batch of fits, and only then, choose one with `curve=`.")
    data = fit._data.apply(lambda leaf: np.asarray(leaf)[curve]).tree
    kept = np.ones(data.y.shape, bool) if data.kept is None else np.asarray(data.kept)
    sigma = None if data.sigma is None else np.broadcast_to(data.sigma, kept.shape)[kept]
    return data.x, np.asarray(data.y)[kept], sigma, kept


def fit(fit: Fit, *, curve: int | None = None) -> "Figure":
    """Draw the data, the curve with a band of one standard error, and below them the residuals.

    With several independent variables, the points go by their index. Complex data are drawn as
    their two parts.

    Args:
        fit: From `curve_fit`.
        curve: Which curve of a batch.

    Examples:
        >>> import jaxtr
        >>> line = jaxtr.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.2])
        >>> [axes.get_ylabel() for axes in jaxtr.plot.fit(line).axes]
        ['y', 'residual']
    """
    x, y, sigma, kept = _points(fit, curve)

    def predicted(at: Any) -> list[np.ndarray]:
        return [np.asarray(part if curve is None else part[curve]) for part in fit.predict(at)]

    mixes = isinstance(fit._problem.tree[1], MixingModel)  # its curve depends on its points
    at, shown = (at_places(x, kept.shape, np.flatnonzero(kept)), ...) if mixes else (x, kept)
    values, errors = (
        np.broadcast_to(a, y.shape if mixes else kept.shape)[shown] for a in predicted(at)
    )
    residuals, label = y - values, "x"
    if np.shape(x) == kept.shape and kept.ndim == 1 and not np.iscomplexobj(x):
        places = np.asarray(x)[kept]
        order, fine = np.argsort(places), np.linspace(places.min(), places.max(), 500)
        line, values, errors = places[order], values[order], errors[order]
        # A model may hold arrays of the length of the data, or depend on all its points.
        with contextlib.suppress(TypeError, ValueError):
            both = np.r_[fine, line]
            between = [np.broadcast_to(part, both.shape) for part in predicted(both)]
            if np.allclose(between[0][fine.size :], values, 0, 1e-3 * np.ptp(np.abs(values))):
                line, values, errors = (part[: fine.size] for part in (both, *between))
    else:
        label, places = "point", np.flatnonzero(kept)
        line = places

    figure, (top, bottom) = _pyplot().subplots(
        2, sharex=True, height_ratios=(3, 1), figsize=(6, 4.5), layout="constrained"
    )
    parts = {", real": np.real, ", imaginary": np.imag} if np.iscomplexobj(y) else {"": np.real}
    for k, (name, part) in enumerate(parts.items()):
        dots, color = {"fmt": ".", "color": f"C{2 * k}", "elinewidth": 0.6}, f"C{2 * k + 1}"
        top.errorbar(places, part(y), sigma, label=f"data{name}", **dots)
        top.plot(line, part(values), color=color, zorder=3, label=f"fit{name}")
        top.fill_between(line, part(values) - errors, part(values) + errors, color=color, alpha=0.3)
        bottom.errorbar(places, part(residuals), sigma, **dots)
    bottom.axhline(0, color="0.6", linewidth=1)
    top.set_ylabel("y")
    top.legend()
    bottom.set(xlabel=label, ylabel="residual")
    return figure


def path(
    result: Result, fun: Callable[..., Any], args: Any = (), *, axes: "Axes | None" = None
) -> "Figure":
    """For two variables, draw the path over the contours of f, with the region of each region step.

    Args:
        result: A solve with a history.
        fun: Its objective.
        args: Its further arguments.
        axes: Where to draw. Limits already set on them are kept.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> fun = lambda x: jnp.cosh(x[0]) + (x[1] - x[0]) ** 2
        >>> figure = jaxtr.plot.path(jaxtr.minimize(fun, [2, -1], history=True), fun)
        >>> figure.axes[0].get_xlabel()
        'x[0]'
    """
    rows, whole = _rows(result)
    layout, moving = lay_out(result.x)
    if layout.flat.size != 2 or rows.x is None or rows.scale is None:
        raise ValueError(f"A path needs two variables, not {layout.flat.size}: use `plot.history`.")
    end = np.ravel(layout.flatten(moving))
    points = np.vstack([rows.x.reshape(-1, 2), *[end] * whole])
    pyplot = _pyplot()
    axes = axes or pyplot.subplots(figsize=(6, 5), layout="constrained")[1]
    if axes.get_autoscale_on():
        low, high = points.min(axis=0), points.max(axis=0)
        margin = 0.25 * np.where(high > low, high - low, 1 + np.abs(high))
        axes.set(
            xlim=(low[0] - margin[0], high[0] + margin[0]),
            ylim=(low[1] - margin[1], high[1] + margin[1]),
        )

    def value(point: jax.Array) -> jax.Array:
        output = fun(layout.tree(point.reshape(layout.flat.shape)), *split_args(args).tree)
        return output[0] if isinstance(output, tuple | list) else output

    grid = np.meshgrid(*(np.linspace(a, b, 150) for a, b in (axes.get_xlim(), axes.get_ylim())))
    flat = np.stack(grid, axis=-1).reshape(-1, 2).astype(layout.dtype)
    values = np.ma.masked_invalid(np.reshape(jax.lax.map(value, flat), grid[0].shape))
    # Levels at quantiles show a narrow valley as well as a wide bowl.
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0.07, 0.99, 14) ** 2))
    axes.contour(*grid, values, levels=levels, colors="0.8", linewidths=0.7)

    angles = np.linspace(0, 2 * np.pi, 100)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for k in np.flatnonzero(rows.kind == kinds_of_step.REGION):
        outline = points[k] + rows.radius[k] * rows.scale[k].reshape(2) * circle
        axes.plot(*outline.T, color=_MARKS[kinds_of_step.REGION]["color"], linewidth=0.7, alpha=0.5)
    axes.plot(*points.T, color="0.3", linewidth=1)
    _mark(axes, rows.kind, *points.T)
    axes.plot(*end, "k+", markersize=12, label="end", zorder=4)
    axes.set(xlabel="x[0]", ylabel="x[1]")
    axes.legend(fontsize="small")
    return axes.figure  # type: ignore[return-value]
