"""The precision of the float32 matrix products in a user's function."""

import contextlib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtr.core import platform

# These presets keep all 24 bits, or all but the last few.
_FULL = "F32_F32_F32", "F64_F64_F64", "BF16_BF16_F32_X6", "BF16_BF16_F32_X9", "TF32_TF32_F32_X3"


def full() -> contextlib.AbstractContextManager[Any]:
    """For tracing, unless the user has chosen. By default a GPU keeps ten bits, a TPU seven."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def _eps(precision: Any) -> float:
    name = getattr(precision, "name", "")
    if name in _FULL or precision == (lax.Precision.HIGHEST,) * 2:
        return 0
    if name == "DEFAULT" or not isinstance(precision, lax.DotAlgorithm | lax.DotAlgorithmPreset):
        return platform.current().matmul_eps
    # The rest have the ten bits of TF32 and float16, or else count as bfloat16.
    return float(jnp.finfo("float16" if name.startswith(("TF32", "F16")) else "bfloat16").eps)


def coarsest(precisions: Iterable[Any]) -> float:
    """The relative error to which such products round their operands; zero if none does."""
    return max(map(_eps, precisions), default=0)
