"""Which dtype a fit works in. Data from the host get float64, as in SciPy, with x64 on or off."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxtr.problem.trees import is_traced


@contextlib.contextmanager
def working_in(wide: bool, inputs: Any) -> Iterator[np.dtype]:
    """float64 if that is wanted and can be had, and otherwise float32."""
    # A transformation would go on with our operations after x64 had been turned off again.
    transformed = is_traced((inputs, jax.device_put(np.int32(0))))
    with jax.enable_x64(True) if wide and not transformed else contextlib.nullcontext():
        yield jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def on_host(tree: Any) -> Any:
    """As NumPy arrays, which later arithmetic cannot round to float32; unless they are traced."""
    return tree if is_traced(tree) else jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)
