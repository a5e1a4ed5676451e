"""NIST's certified nonlinear regressions (Statistical Reference Datasets), read from a folder."""

import itertools
import pathlib
import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _gauss(b, x):
    peaks = (b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _cubic_ratio(b, x):
    above = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
    return above / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def _lanczos(b, x):
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


MODELS = {
    "BoxBOD": _saturation,
    "Chwirut1": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Hahn1": _cubic_ratio,
    "Lanczos1": _lanczos,
    "Lanczos3": _lanczos,
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / jnp.pi,
    "Thurber": _cubic_ratio,
}


class Regression(NamedTuple):
    name: str
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    y: np.ndarray
    predictors: np.ndarray

    def residuals(self, b):
        return MODELS[self.name](b, *self.predictors) - self.y

    def in_certified_order(self, b) -> np.ndarray:
        """The indices that put b in NIST's order. Only Lanczos's three terms may be permuted."""
        if not self.name.startswith("Lanczos"):
            return np.arange(len(b))
        orders = (np.ravel(pairs) for pairs in itertools.permutations([(0, 1), (2, 3), (4, 5)]))
        return max(orders, key=lambda order: digits(np.asarray(b)[order], self.certified))

    def digits(self, b: np.ndarray) -> float:
        return digits(b[self.in_certified_order(b)], self.certified)


def digits(found, certified) -> float:
    """Correct significant digits in the worst entry, up to the 11 that NIST certifies."""
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0


def found_in(folder: pathlib.Path) -> list[str]:
    names = [name for name in MODELS if (folder / f"{name}.dat").exists()]
    if not names:
        raise SystemExit(f"{folder} holds none of NIST's files, such as Misra1a.dat.")
    return names


def read(folder: pathlib.Path, name: str) -> Regression:
    lines = (folder / f"{name}.dat").read_text().splitlines()
    rows = [line.split("=")[1].split() for line in lines[40:60] if re.match(r"\s*b\d+ *=", line)]
    table = np.array(rows, float).T
    y, *predictors = np.loadtxt(lines[60:]).T
    response = np.log(y) if name == "Nelson" else y
    return Regression(name, table[:2], table[2], table[3], response, np.array(predictors))
