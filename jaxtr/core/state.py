"""The path under which the reference shows `History`."""

from jaxtr.core.iterate import History

__all__ = ["History"]
