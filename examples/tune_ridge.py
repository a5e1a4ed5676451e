"""Tune a regularisation weight by differentiating through the fit.

The data are the Wisconsin breast-cancer set (Wolberg, Street and Mangasarian), from scikit-learn.
"""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import jaxtr

jax.config.update("jax_enable_x64", True)
features, labels = load_breast_cancer(return_X_y=True)
train_x, held_x, train_y, held_y = train_test_split(features, 2.0 * labels - 1, random_state=0)
mean, deviation = train_x.mean(0), train_x.std(0)


def log_loss(p, x, y):
    return jnp.mean(jax.nn.softplus(-y * ((x - mean) / deviation @ p["w"] + p["b"])))


def training_loss(p, log_weight):
    return log_loss(p, train_x, train_y) + jnp.exp(log_weight) * jnp.sum(p["w"] ** 2) / 2


def held_out_loss(log_weight):
    fit = jaxtr.minimize(training_loss, {"w": jnp.zeros(30), "b": 0}, args=(log_weight,))
    return log_loss(fit.x, held_x, held_y)


# The outer solve takes first and second derivatives of the inner one.
tuned = jaxtr.minimize(held_out_loss, 0.0)
print(tuned.message)
print(f"best weight {jnp.exp(tuned.x):.4f}, with a held-out loss of {tuned.fun:.4f}")
