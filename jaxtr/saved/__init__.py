"""What users store: pickles that last, and `upgrade` for the states of any release."""

from jaxtr.saved import pickles, released
from jaxtr.saved.upgrading import upgrade

__all__ = ["upgrade"]

pickles.register()
released.register()
