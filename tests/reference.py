"""Algorithms 2.1 and 2.2 in plain NumPy, sharing no code with jaxtr."""

import numpy as np
from numpy.linalg import norm


def to_boundary(s, p, radius):
    return s + max(np.roots([p @ p, 2 * s @ p, s @ s - radius**2]).real) * p


def trial_step(g, hessian, radius, newton):
    """The step, whether the model was flagged nonconvex, and whether it is on the boundary."""
    s, r, p = np.zeros_like(g), g, -g
    q = 0.0
    for _ in range(len(g)):
        curvature = p @ hessian @ p
        if curvature <= 0:
            if newton and norm(s) >= radius:
                return s, True, False
            return to_boundary(s, p, radius), True, True
        alpha = r @ r / curvature
        if not newton and norm(s + alpha * p) >= radius:
            return to_boundary(s, p, radius), False, True
        s = s + alpha * p
        previous_q, q = q, g @ s + s @ hessian @ s / 2
        previous_r, r = r, r + alpha * hessian @ p
        if norm(r) <= min(0.01, np.sqrt(norm(g))) * norm(g):
            break
        if newton and previous_q - q <= 0.01 * -q:
            break
        p = -r + r @ r / (previous_r @ previous_r) * p
    return s, False, False


def backtrack(f, x, s, g, hessian):
    slope, c = g @ s, s @ hessian @ s / 2
    with np.errstate(all="ignore"):
        denominator = c + np.sqrt(c**2 - 3 * slope * (f(x + s) - f(x) - slope - c))
        alpha = -slope / (denominator if denominator != 0 else 2 * c)
    alpha = min(max(alpha, 0.1), 0.9) if np.isfinite(alpha) else 0.1
    return next((x + alpha**i * s for i in range(1, 31) if f(x + alpha**i * s) < f(x)), None)


def iterates(f, gradient, hessian_at, x, two_subproblems):
    """Yields x, the radius and the mode before each iteration, and once more at the end."""
    radius, newton, streak = 1.0, two_subproblems, 0
    for _ in range(1000):
        yield x, radius, newton
        g, hessian = gradient(x), hessian_at(x)
        if norm(g) < 1e-6:
            return
        s, nonconvex, on_boundary = trial_step(g, hessian, radius, newton)
        rho = (f(x) - f(x + s)) / -(g @ s + s @ hessian @ s / 2)
        if f(x + s) < f(x):
            x = x + s
        elif newton:
            newton, streak = False, 0
            continue
        else:
            shorter = backtrack(f, x, s, g, hessian) if two_subproblems else None
            x, radius, streak = x if shorter is None else shorter, radius / 4, 0
            continue
        if rho < 0.1 and (not newton or on_boundary or norm(s) <= radius):
            radius /= 4
        elif rho >= 0.75 and (not newton or nonconvex):
            radius *= 2
        if newton:
            newton = rho >= 0.75 and not nonconvex
        else:
            streak = streak + 1 if rho > 0.9 else 0
            if streak == 2 and two_subproblems:
                newton, streak = True, 0
