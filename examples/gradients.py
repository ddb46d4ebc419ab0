"""Gradients through the solver: Optax recovers two rates from the curve that they made."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import episim_jax as epi

model, days = epi.load("sir"), np.arange(0, 121, 4)
observed = np.asarray(epi.simulate(model.replace(beta=0.35, gamma=0.12), days)["I"])


def with_rates(logs):
    """Steps are taken in the logarithms, which keeps the rates above 0."""
    return model.replace(jax.tree.map(jnp.exp, logs))


def loss(logs):
    curve = epi.simulate(with_rates(logs), days)["I"]
    return jnp.mean((jnp.log(curve) - np.log(observed)) ** 2)


optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 400))


@jax.jit
def step(logs, state):
    value, gradient = jax.value_and_grad(loss)(logs)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(logs, updates), state, value


logs = {"beta": np.log(0.2), "gamma": np.log(0.08)}
state = optimizer.init(logs)
for count in range(401):
    logs, state, value = step(logs, state)
    if count % 100 == 0:
        rates = ", ".join(f"{name} = {np.exp(x):.4f}" for name, x in logs.items())
        print(f"step {count:3}: loss {value:.2e}, {rates}")
print(f"The curve was made with R0 = {0.35 / 0.12:.4f}; found: {epi.r0(with_rates(logs)):.4f}.")
