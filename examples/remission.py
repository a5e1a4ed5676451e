"""Does 6-mercaptopurine prolong remission in leukaemia? A Weibull model of censored times.

The data are weeks in remission, from Freireich and others, Blood 21 (1963), 699-716.
"""

import jax.numpy as jnp
import numpy as np

import jaxtr

placebo = [1, 1, 2, 2, 3, 4, 4, 5, 5, 8, 8, 8, 8, 11, 11, 12, 12, 15, 17, 22, 23]
relapsed = [6, 6, 6, 7, 10, 13, 16, 22, 23]
still_well = [6, 9, 10, 11, 17, 19, 20, 25, 32, 32, 34, 35]  # when last seen
sizes = [len(placebo), len(relapsed), len(still_well)]
trial = {
    "weeks": np.array(placebo + relapsed + still_well, float),
    "treated": np.repeat([False, True, True], sizes),
    "relapse": np.repeat([True, True, False], sizes),
}


def nll(p, trial):
    ratio = jnp.where(trial["treated"], p["hazard_ratio"], 1)
    cumulative = ratio * (trial["weeks"] / p["scale"]) ** p["shape"]
    hazard = cumulative * p["shape"] / trial["weeks"]
    return jnp.sum(cumulative - jnp.where(trial["relapse"], jnp.log(hazard), 0))


start = {"hazard_ratio": 1, "scale": 10, "shape": 1}
fit = jaxtr.likelihood_fit(nll, start, trial)
print(fit)

# The likelihood is skewed, so the interval is not two standard errors each way.
lower, upper = fit.intervals(0.95)
print(f"Hazard ratio, at 95%: {lower['hazard_ratio']:.3f} to {upper['hazard_ratio']:.3f}")

no_effect = jaxtr.likelihood_fit(nll, start, trial, fixed="hazard_ratio")
print(f"With no effect of the drug, the AIC is {no_effect.aic - fit.aic:.1f} higher")
