"""`vmap` and `grad` over `simulate`, beside the same over plain Diffrax, each as one `jit` call.

The loss is the sum of squares of one compartment over all days, and its gradient is in every
parameter. An error is the largest over 64 of the sets, against Diffrax's `Dopri8` at rtol 1e-12:
of states as a share of the population, and of gradients as a share of the set's largest elasticity.
The peer runs at the tightest tolerance at which its error is no smaller than ours.
"""

import sys

import diffrax
import jax
import numpy as np

import episim_jax as epi
from benchmarks.models import age_model
from benchmarks.timing import Contestant, around, at_our_error, print_memory, race, timed

DAYS, CHECKED = np.arange(301.0), 64
LADDER = 10 ** -np.arange(5, 11, 0.5)
MODELS = {
    "booster": (lambda: epi.load("booster", "endemic"), "Is", 4096),
    "two-dose": (lambda: epi.load("two-dose"), "Q", 4096),
    "ages": (age_model, "I[30]", 1024),
}


def ours(model, rtol, atol):
    return epi.simulate(model, DAYS, rtol=rtol, atol=atol).ys


def theirs(model, rtol, atol, solver=diffrax.Tsit5):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, model: model.derivative(t, y)),
        solver(),
        0.0,
        DAYS[-1],
        None,
        model.initial_state,
        model,
        saveat=diffrax.SaveAt(ts=DAYS),
        stepsize_controller=diffrax.PIDController(rtol, atol),
        adjoint=diffrax.RecursiveCheckpointAdjoint(),
    ).ys


def programs(model, seen, solve):
    """The three pieces of work, each a function of the parameter sets and of rtol."""
    population, column = float(model.initial_state.sum()), model.compartments.index(seen)

    def states(values, rtol):
        return solve(model.replace(values), rtol, 1e-3 * rtol * population)

    def loss(values, rtol):
        return (states(values, rtol)[:, column] ** 2).sum()

    return {
        "jit(vmap(simulate))": jax.vmap(states, (0, None)),
        "vmap(grad)": jax.vmap(jax.grad(loss), (0, None)),
        "grad of a vmap": jax.grad(lambda *x: jax.vmap(loss, (0, None))(*x).sum()),
    }


def main(name):
    build, seen, most = MODELS[name]
    model = build()
    columns, population = around(model, most), float(model.initial_state.sum())
    checked = {key: x[:CHECKED] for key, x in columns.items()}
    fine = programs(model, seen, lambda *x: theirs(*x, diffrax.Dopri8))
    states, slopes = (jax.jit(program)(checked, 1e-12) for program in list(fine.values())[:2])

    def elasticities(gradient):
        parts = (np.asarray(gradient[key][:CHECKED]) * x for key, x in checked.items())
        return np.hstack([part.reshape(CHECKED, -1) for part in parts])

    def error_of(found):
        if not isinstance(found, dict):
            return np.abs(found[:CHECKED] - states).max() / population
        exact = elasticities(slopes)
        return (np.abs(elasticities(found) - exact).max(axis=1) / np.abs(exact).max(axis=1)).max()

    for work, target in zip(fine, (4, 3, 3), strict=True):
        count = most if target == 4 else most // 4
        values = {key: jax.numpy.asarray(x[:count]) for key, x in columns.items()}

        def entrant(title, solve, target, work=work, values=values, count=count):
            program = jax.jit(programs(model, seen, solve)[work])
            waited, program = timed(lambda: program.lower(values, 1e-6).compile())

            def at(rtol):
                def run():
                    return jax.block_until_ready(program(values, float(rtol)))

                label = f"{title}, rtol {rtol:.0e}"
                return Contestant(label, run, count, error_of(run()), waited, target)

            return at

        first = entrant("episim_jax", ours, None)(1e-6)
        race(
            f"{work} on {name}",
            first,
            [at_our_error(entrant("Diffrax", theirs, target), first, LADDER)],
            5,
        )
    print_memory()


if __name__ == "__main__":
    for name in sys.argv[1:] or MODELS:
        main(name)
