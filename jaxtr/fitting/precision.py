"""Which dtype a fit works in. Data from the host get float64, as in SciPy, with x64 on or off."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxtr.problem.columns import cast
from jaxtr.problem.intake import spoilt
from jaxtr.problem.trees import is_traced

LOST_SPREAD = "their spread"


@contextlib.contextmanager
def working_in(wide: bool, inputs: Any) -> Iterator[tuple[np.dtype, bool]]:
    """float64 if that is wanted and can be had, and otherwise float32; and if all is eager."""
    # A transformation would go on with our operations after x64 had been turned off again.
    transformed = is_traced(inputs)
    with jax.enable_x64(True) if wide and not transformed else contextlib.nullcontext():
        yield jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32), not transformed


def on_host(tree: Any) -> Any:
    """As NumPy arrays, which later arithmetic cannot round to float32; unless they are traced."""
    if isinstance(tree, np.ndarray | np.generic) or is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def lost_in_float32(wide: list[Any]) -> str:
    """What these arrays lose when they are rounded, in words."""
    wide = [values for values in wide if not is_traced(values) and values.dtype.kind != "b"]
    # Integers that int32 cannot hold have become floats.
    wide = [
        v if v.dtype.kind in "fc" else v.astype(float)
        for v in wide
        if v.dtype.kind in "fc" or spoilt(v).size
    ]
    if any(spoilt(np.atleast_1d(values).T).size for values in wide):
        return LOST_SPREAD
    with np.errstate(over="ignore"):
        exact = all(np.array_equal(v, cast(v, np.dtype("f")), equal_nan=True) for v in wide)
    return "" if exact else "all but seven digits"
