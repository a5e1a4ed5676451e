"""A Michaelis-Menten fit with error bars, and what happens when the data cannot give them."""

import numpy as np

import jaxtr


def rate(substrate, top, half):
    return top * substrate / (half + substrate)


substrate = np.geomspace(0.02, 2, 12)
rates = rate(substrate, 210, 0.07) + 5 * np.random.default_rng(0).normal(size=12)

fit = jaxtr.curve_fit(rate, substrate, rates, p0={"top": 100, "half": 1})
print(fit)
lower, upper = fit.intervals(0.95)
print(f"top = {fit.x['top']:.0f}, and lies in [{lower['top']:.0f}, {upper['top']:.0f}] at 95%")

# At a single concentration, the two parameters cannot be told apart.
print(jaxtr.curve_fit(rate, np.ones(12), rates, p0=fit.x).message)
