"""Fits to data, and their errors."""

from jaxtr.fitting.curve import curve_fit
from jaxtr.fitting.errors import Covariance, covariance
from jaxtr.fitting.fit import Fit

__all__ = ["Covariance", "Fit", "covariance", "curve_fit"]
