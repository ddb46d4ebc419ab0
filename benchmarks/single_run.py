"""One call of `simulate` on a loaded model, with no `jit` by the caller, beside `odeint`."""

import numpy as np
from scipy.integrate import odeint

import episim_jax as epi
from benchmarks import translate
from benchmarks.timing import Contestant, at_our_error, print_memory, race, timed

CALLS, DAYS = 50, np.arange(301.0)


def main():
    model = epi.load("booster", "endemic")
    slope, start = translate.python_function(model), np.asarray(model.initial_state)
    values = ([float(value) for value in model.parameters.values()],)

    def scipy(rtol):
        return odeint(slope, start, DAYS, values, tfirst=True, rtol=rtol, atol=rtol * 1e-3)

    def contestant(name, solve, target=None):
        first, states = timed(solve)
        error = np.abs(states - exact).max()
        return Contestant(
            name, lambda: [solve() for _ in range(CALLS)], CALLS, error, first, target
        )

    exact = scipy(1e-13)
    ours = contestant("episim_jax", lambda: np.asarray(epi.simulate(model, DAYS).ys))
    peer = at_our_error(
        lambda rtol: contestant(f"odeint, rtol {rtol:.0e}", lambda: scipy(rtol), 3),
        ours,
        10 ** -np.arange(5, 12.5, 0.5),
    )
    race("One simulate call on booster", ours, [peer])
    print_memory()


if __name__ == "__main__":
    main()
