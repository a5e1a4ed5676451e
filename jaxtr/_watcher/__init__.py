"""The watcher of globals: what a user's functions read, besides their arguments."""

from jaxtr._watcher.surroundings import Surroundings
from jaxtr._watcher.twins import unseen_by_jax

__all__ = ["Surroundings", "unseen_by_jax"]
