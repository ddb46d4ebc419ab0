"""A small neural network learns how transmission changed, from daily counts of new cases.

Prints the true and the learnt rate, and draws them in neural_rate.png.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import episim_jax as epi

DAYS = np.arange(81.0)


class Transmission(eqx.Module):
    """A positive rate over time. The name of the argument, `t`, says what it reads."""

    network: eqx.nn.MLP

    def __call__(self, t):
        return 0.2 * jnp.exp(self.network(jnp.reshape(t / 20 - 2, (1,))))


def sir(beta):
    return epi.Model(
        compartments={"S": 999_900, "I": 100, "R": 0},
        derived={"beta": beta},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "beta * S * I / 1e6"},
            "recovery": {"from": "I", "to": "R", "rate": "I / 7"},
        },
        infected=["I"],
    )


def true_rate(t):
    """Contacts fall around day 25, and partly return around day 55."""
    return 0.26 - 0.1 * jnp.tanh((t - 25) / 6) + 0.04 * jnp.tanh((t - 55) / 6)


def new_cases(model):
    # A fixed step makes each pass cheap, and is ample for a rate this smooth.
    counts = epi.observe(model, DAYS, ["incidence(infection)"], solver="rk4", step=1.0)
    return counts["incidence(infection)"][1:]


def main():
    counts = np.random.default_rng(0).poisson(new_cases(sir(true_rate)))

    network = eqx.nn.MLP(1, "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    model = sir(Transmission(network))
    steps = 3000
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps), b2=0.95)

    def loss(weights):
        # Only the network learns: the initial values are leaves of the model too, but stay put.
        expected = new_cases(eqx.tree_at(lambda m: m.functions, model, weights))
        return jnp.mean(jnp.log(expected / counts) ** 2)

    @jax.jit
    def improve(weights, state):
        value, gradient = jax.value_and_grad(loss)(weights)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value

    weights, state = model.functions, optimiser.init(model.functions)
    for step in range(steps + 1):
        weights, state, value = improve(weights, state)
        if step % 1000 == 0:
            print(f"step {step:4}: loss {value:.5f}")

    rates = jax.jit(jax.vmap(lambda t: (true_rate(t), weights["beta"].function(t))))
    true, learnt = map(np.asarray, rates(DAYS))
    print("day   true  learnt")
    for day in range(5, len(DAYS), 10):
        print(f"{day:3}  {true[day]:.3f}   {learnt[day]:.3f}")

    figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
    above.plot(DAYS[1:], counts, ".", color="black")
    above.set(ylabel="new cases a day")
    below.plot(DAYS, true, "--", color="black", label="true")
    below.plot(DAYS, learnt, label="learnt from the cases")
    below.set(xlabel="day", ylabel="transmission rate", ylim=0)
    below.legend(frameon=False)
    figure.savefig("neural_rate.png")


if __name__ == "__main__":
    main()
