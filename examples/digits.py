"""An NNX classifier in minibatches, beside Adam and L-BFGS. Writes digits.png.

The data are the UCI handwritten digits (Alpaydin and Kaynak), from scikit-learn.
"""

import time

import jax
import numpy as np
import optax
from flax import nnx
from matplotlib import pyplot
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxtr

images, labels = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = train_test_split(np.float32(images / 16), labels, random_state=0)


def loss(model, x, y):
    penalty = sum((leaf**2).sum() for leaf in jax.tree.leaves(nnx.state(model, nnx.Param)))
    return optax.softmax_cross_entropy_with_integer_labels(model(x), y).mean() + 5e-4 * penalty


@nnx.jit
def step(model, optimizer, x, y):
    graph = nnx.graphdef(model)
    value, grads = nnx.value_and_grad(loss)(model, x, y)
    optimizer.update(
        model,
        grads,
        value=value,
        grad=grads,
        value_fn=lambda params: loss(nnx.merge(graph, params), x, y),
    )


def train(transformation, batch_size, steps):
    """Returns the held-out accuracy, and rows of (seconds, training loss)."""
    rngs, rng = nnx.Rngs(0), np.random.default_rng(0)
    model = nnx.Sequential(nnx.Linear(64, 32, rngs=rngs), nnx.tanh, nnx.Linear(32, 10, rngs=rngs))
    transformation = optax.with_extra_args_support(transformation)
    optimizer = nnx.Optimizer(model, transformation, wrt=nnx.Param)
    curve, seconds = [], 0.0
    for k in range(steps):
        batch = rng.choice(len(train_x), batch_size, replace=False)
        start = time.perf_counter()
        step(model, optimizer, train_x[batch], train_y[batch])
        jax.block_until_ready(optimizer.step[...])
        seconds += (k > 1) * (time.perf_counter() - start)  # the first steps compile
        if k % (steps // 30) == 0:
            curve.append((seconds, float(loss(model, train_x, train_y))))
    return np.mean(model(test_x).argmax(axis=1) == test_y), curve


damped = optax.chain(jaxtr.trust_region(max_cg_steps=10), optax.scale(0.3))
axes = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
for name, transformation, batch_size, steps in [
    ("Adam", optax.adam(1e-2), 256, 600),
    ("L-BFGS, whole data", optax.lbfgs(), len(train_x), 150),
    ("trust_region", jaxtr.trust_region(), 256, 150),
    ("trust_region, damped", damped, 256, 150),
]:
    accuracy, curve = train(transformation, batch_size, steps)
    print(f"{name}: {accuracy:.1%} held out, loss {curve[-1][1]:.3f} after {curve[-1][0]:.2f} s")
    axes.semilogy(*zip(*curve, strict=True), label=name)
axes.set(xlabel="seconds", ylabel="training loss")
axes.legend()
axes.figure.savefig("digits.png", dpi=100)
