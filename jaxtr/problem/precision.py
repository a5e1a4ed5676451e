"""The precision of the float32 matrix products in a user's function."""

import contextlib
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtr.core import platform

# These presets keep all 24 bits, or all but the last few.
_FULL = "F32_F32_F32", "F64_F64_F64", "BF16_BF16_F32_X6", "BF16_BF16_F32_X9", "TF32_TF32_F32_X3"


def full() -> contextlib.AbstractContextManager[Any]:
    """For tracing, unless the user has chosen. By default a GPU keeps ten bits, a TPU seven.

    A CPU keeps all unasked, and asking makes A @ v up to 17 times as slow there with JAX 0.12.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    needed = "highest" if platform.current().matmul_eps else None
    return jax.default_matmul_precision(chosen or needed)


def _eps(precision: Any, device: platform.Platform) -> float:
    name = getattr(precision, "name", "")
    if name in _FULL or precision == (lax.Precision.HIGHEST,) * 2:
        return 0
    if name == "DEFAULT" or not isinstance(precision, lax.DotAlgorithm | lax.DotAlgorithmPreset):
        return device.matmul_eps
    # The rest have the ten bits of TF32 and float16, or else count as bfloat16.
    return float(jnp.finfo("float16" if name.startswith(("TF32", "F16")) else "bfloat16").eps)


def coarsest(precisions: Collection[Any]) -> tuple[float, float]:
    """The relative error to which such products round their operands, here and on an accelerator,
    for which a program may be exported. It is zero if none does."""
    here, there = (
        max((_eps(precision, device) for precision in precisions), default=0)
        for device in (platform.current(), platform.ACCELERATOR)
    )
    return here, there
