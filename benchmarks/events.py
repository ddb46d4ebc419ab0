"""A sweep of the level at which a lockdown starts, beside SciPy and heyoka with events.

The error is that of S on day 300 as a share of the population, the largest over 64 of the levels,
against heyoka at machine precision. Each peer runs on every core.
"""

import copy
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import heyoka
import numpy as np
from scipy.integrate import solve_ivp

import episim_jax as epi
from benchmarks.timing import Contestant, at_our_error, race, timed

LEVELS = np.random.default_rng(0).uniform(50, 150, 4096)
CHECKED, CORES, DAYS = 64, len(os.sched_getaffinity(0)), 300.0
OPEN, CLOSED, LOW = 0.3, 0.05, 20.0


def on_and_off():
    return epi.Model(
        infected=["I"],
        compartments={"S": 999, "I": 1, "R": 0},
        parameters={"beta": OPEN, "gamma": 0.1, "level": 100},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "beta * S * I / 1000"},
            "recovery": {"from": "I", "to": "R", "per_capita": "gamma"},
        },
        events={
            "lockdown": {"when": "I > level", "set": {"beta": CLOSED}},
            "reopening": {"when": f"I < {LOW}", "set": {"beta": OPEN}},
        },
    )


def _slope(t, y, beta, level):
    new, recovered = beta * y[0] * y[1] / 1000, 0.1 * y[1]
    return -new, new - recovered, recovered


def _switches(t, y, beta, level):
    return y[1] - level if beta == OPEN else LOW - y[1]


_switches.terminal, _switches.direction = True, 1


def _by_scipy(levels, rtol):
    finals = []
    for level in levels:
        t, y, beta = 0.0, [999.0, 1.0, 0.0], OPEN
        while t < DAYS:
            options = {"events": _switches, "rtol": rtol, "atol": 1e-3 * rtol}
            run = solve_ivp(_slope, (t, DAYS), y, args=(beta, level), **options)
            t, y, beta = run.t[-1], run.y[:, -1], CLOSED if beta == OPEN else OPEN
        finals.append(y[0])
    return finals


class _Sets:
    """Gives one run of a batch this value of beta, and lets it go on."""

    def __init__(self, beta):
        self.beta = beta

    def __call__(self, integrator, sign, lane):
        integrator.pars[0, lane] = self.beta
        return True


def by_heyoka(tolerance):
    """A function from a number of levels to S at the end, and the time that compiling took."""
    s, i, r = heyoka.make_vars("s", "i", "r")
    new, width = heyoka.par[0] * s * i / 1000, heyoka.recommended_simd_size()
    rises, falls = heyoka.event_direction.positive, heyoka.event_direction.negative
    events = [
        heyoka.t_event_batch(i - heyoka.par[1], callback=_Sets(CLOSED), direction=rises),
        heyoka.t_event_batch(i - LOW, callback=_Sets(OPEN), direction=falls),
    ]
    start = np.repeat([[999.0], [1.0], [0.0]], width, axis=1)
    system = [(s, -new), (i, new - 0.1 * i), (r, 0.1 * i)]
    compiling, first = timed(
        lambda: heyoka.taylor_adaptive_batch(system, start, tol=tolerance, t_events=events)
    )
    integrators = [copy.deepcopy(first) for _ in range(CORES)]

    def share(integrator, levels):
        finals = []
        for some in levels.reshape(-1, width):
            integrator.set_time(0.0)
            integrator.reset_cooldowns()
            integrator.state[:], integrator.pars[0], integrator.pars[1] = start, OPEN, some
            integrator.propagate_until(DAYS)
            finals.append(integrator.state[0].copy())
        return finals

    def run(count):
        with ThreadPoolExecutor(CORES) as pool:
            return np.ravel(list(pool.map(share, integrators, np.split(LEVELS[:count], CORES))))

    return run, compiling


def main():
    model, exact = on_and_off(), by_heyoka(1e-15)[0](CHECKED)

    def contestant(name, run, count, target=None, compiling=None):
        first, finals = timed(run)
        compiling = max(first - timed(run)[0], 0) if compiling is None else compiling
        error = np.abs(finals[:CHECKED] - exact).max() / 1000
        return Contestant(name, run, count, error, compiling, target)

    def sweep():
        options = {"rtol": 1e-6, "progress": False}
        return epi.sweep(model, {"level": LEVELS}, [0, DAYS], ["S"], **options)["S"].values[:, -1]

    def scipy(rtol):
        def run():
            return np.ravel(
                list(pool.map(_by_scipy, np.split(LEVELS[:CHECKED], CORES), [rtol] * CORES))
            )

        return contestant(f"solve_ivp, rtol {rtol:.0e}", run, CHECKED, 100, 0.0)

    def taylor(tolerance):
        run, compiling = by_heyoka(tolerance)
        name = f"heyoka, tol {tolerance:.0e}"
        return contestant(name, lambda: run(len(LEVELS)), len(LEVELS), None, compiling)

    ours, ladder = (
        contestant("episim_jax, rtol 1e-06", sweep, len(LEVELS)),
        10 ** -np.arange(3, 12, 0.5),
    )
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        peers = [at_our_error(build, ours, ladder) for build in (scipy, taylor)]
        race("Sweep of a lockdown's level, with events", ours, peers)


if __name__ == "__main__":
    main()
