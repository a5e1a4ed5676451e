"""Fits to data, and their errors."""

from jaxtr.fitting.curve import curve_fit
from jaxtr.fitting.errors import Covariance
from jaxtr.fitting.fit import Fit
from jaxtr.fitting.information import covariance
from jaxtr.fitting.likelihood import LikelihoodFit, likelihood_fit

__all__ = ["Covariance", "Fit", "LikelihoodFit", "covariance", "curve_fit", "likelihood_fit"]
