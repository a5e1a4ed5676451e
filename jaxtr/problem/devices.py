"""The devices that a computation will run on."""

import contextlib
from collections.abc import Iterable
from typing import Any

import jax

from jaxtr.core import platform


def holding(tree: Any) -> list[Any]:
    """The devices to which arrays of the tree are committed, and where JAX will therefore work."""
    arrays = (a for a in jax.tree.leaves(tree) if not isinstance(a, jax.core.Tracer))
    committed = (a for a in arrays if getattr(a, "committed", False))
    return [device for a in committed for device in a.sharding.addressable_devices]


def working_on(devices: Iterable[Any]) -> contextlib.AbstractContextManager[Any]:
    """Meanwhile the platform is that of these devices, if there are any."""
    other = next((device for device in devices if device.platform != platform.name()), None)
    return contextlib.nullcontext() if other is None else jax.default_device(other)
