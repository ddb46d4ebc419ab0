"""Sweeps of 4,096 sets over 300 days, beside heyoka, plain Diffrax and SciPy.

The error is the largest over 64 of the sets, as a share of the population, against heyoka at
machine precision. Each peer runs on every core, at the tightest tolerance at which its error is
no smaller than ours. heyoka's error falls in large steps, so a second race gives us the loosest
tolerance at which ours is still no larger than its own.
"""

import copy
import itertools
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import diffrax
import heyoka
import jax
import numpy as np
from scipy.integrate import solve_ivp

import episim_jax as epi
from benchmarks import translate
from benchmarks.models import age_model
from benchmarks.timing import Contestant, around, at_our_error, print_memory, race, timed

SETS, CHECKED, CORES = 4096, 64, len(os.sched_getaffinity(0))
ROUNDS = 11
DAYS = np.arange(301.0)
LADDER = 10 ** -np.arange(3, 12, 0.5)


def heyoka_sweep(model, columns, tolerance, width, reduce=None, days=DAYS):
    """A function from a number of sets to their results, and the time that compiling took."""
    state = heyoka.make_vars(*(f"x{k}" for k in range(len(model.compartments))))
    varied = {name: heyoka.par[k] for k, name in enumerate(columns)}
    system = list(zip(state, translate.symbolic(model, state, varied), strict=True))
    start = np.repeat(np.asarray(model.initial_state)[:, None], width, axis=1)
    compiling, first = timed(
        lambda: heyoka.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True)
    )
    integrators = [copy.deepcopy(first) for _ in range(CORES)]
    values, grid = np.array(list(columns.values())), np.repeat(days[:, None], width, axis=1)

    def share(core, count):
        integrator, results = integrators[core], []
        for begin in range(core * width, count, CORES * width):
            integrator.set_time(0.0)
            integrator.state[:] = start
            integrator.pars[:] = values[: len(integrator.pars), begin : begin + width]
            states = integrator.propagate_grid(grid)[-1]
            results.append((begin, states if reduce is None else reduce(states)))
        return results

    def run(count):
        with ThreadPoolExecutor(CORES) as pool:
            shares = list(pool.map(share, range(CORES), [count] * CORES))
        return [result for _, result in sorted((p for s in shares for p in s), key=lambda p: p[0])]

    return run, compiling


def heyoka_peer(model, columns, ours, error_of, target, reduce=None):
    """heyoka's batch mode, at whichever batch width is faster here."""

    def build(tolerance, width):
        run, compiling = heyoka_sweep(model, columns, tolerance, width, reduce)
        error = error_of(np.concatenate(run(CHECKED), axis=-1))
        name = f"heyoka, batch {width}, tol {tolerance:.0e}"
        return Contestant(name, lambda: run(SETS), SETS, error, compiling, target, tolerance)

    native = heyoka.recommended_simd_size()
    peer = at_our_error(lambda tolerance: build(tolerance, native), ours, LADDER)
    wider = [build(peer.tolerance, factor * native) for factor in (2, 4)]
    return min([peer, *wider], key=lambda c: min(timed(c.run)[0] for _ in range(3)))


def vmap_peers(model, columns, ours, error_of):
    """Plain Diffrax with a thread for each core, and in one call as it is mostly written."""

    def solve(values, rtol):
        own = model.replace(values)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, own: own.derivative(t, y)),
            diffrax.Tsit5(),
            0.0,
            DAYS[-1],
            None,
            own.initial_state,
            own,
            saveat=diffrax.SaveAt(ts=DAYS),
            stepsize_controller=diffrax.PIDController(rtol, rtol * 1e-3),
        ).ys

    batch = jax.jit(jax.vmap(solve, in_axes=(0, None)))
    shares = [{name: x[k::CORES] for name, x in columns.items()} for k in range(CORES)]
    compiling, _ = timed(lambda: batch.lower(shares[0], 1e-6).compile())

    def build(rtol):
        def run():
            with ThreadPoolExecutor(CORES) as pool:
                return list(pool.map(lambda s: np.asarray(batch(s, float(rtol))), shares))

        states = np.stack([part[: CHECKED // CORES] for part in run()], axis=1)
        error = error_of(states.reshape(-1, *states.shape[2:]).transpose(1, 2, 0))
        name = f"jit(vmap(diffeqsolve)), rtol {rtol:.0e}"
        return Contestant(name, run, SETS, error, compiling, 12, float(rtol))

    def in_one_call():
        return np.asarray(batch(columns, spread.tolerance))

    spread = at_our_error(build, ours, LADDER[4:])
    in_one_call()
    plain = Contestant("the same in one call", in_one_call, SETS, spread.error, compiling, 8)
    return [spread, plain]


def _scipy_share(model, rows, rtol):
    slope, start = translate.python_function(model), np.asarray(model.initial_state)
    options = {"t_eval": DAYS, "rtol": rtol, "atol": rtol * 1e-3}
    return [solve_ivp(slope, (0, DAYS[-1]), start, args=(row,), **options).y.T for row in rows]


def scipy_peer(model, columns, ours, error_of, pool):
    rows = np.array(list(columns.values())).T[:CHECKED]
    shares = [share.tolist() for share in np.array_split(rows, CORES)]

    def build(rtol):
        def run():
            return list(pool.map(_scipy_share, [model] * CORES, shares, [rtol] * CORES))

        error = error_of(np.concatenate(run()).transpose(1, 2, 0))
        return Contestant(f"solve_ivp, rtol {rtol:.0e}", run, CHECKED, error, target=500)

    return at_our_error(build, ours, LADDER[4:])


def our_sweep(model, columns, outputs, error_of, rtol=1e-6):
    population = float(model.initial_state.sum())

    def run():
        options = {"rtol": rtol, "atol": 1e-3 * rtol * population, "progress": False}
        return epi.sweep(model, columns, DAYS, outputs, **options)

    first, result = timed(run)
    assert result["ok"].all()
    values = np.stack([result[name].values[:CHECKED].T for name in outputs], axis=-2)
    del result
    name = f"episim_jax, rtol {rtol:.1e}"
    return Contestant(name, run, SETS, error_of(values), max(first - timed(run)[0], 0))


def race_at_their_error(model, columns, outputs, error_of, peer, their_error):
    looser = (our_sweep(model, columns, outputs, error_of, 10**x) for x in np.arange(-5.8, -4, 0.2))
    for ours in list(itertools.takewhile(lambda ours: ours.error <= their_error, looser))[-1:]:
        race("The same, at heyoka's error", ours, [peer], ROUNDS)


def trajectories(title, model, names=None, target=1.0, every_peer=False):
    columns, population = around(model, SETS, names), float(model.initial_state.sum())
    exact = np.concatenate(heyoka_sweep(model, columns, 1e-15, 4)[0](CHECKED), axis=-1)

    def error_of(states):
        return np.abs(states - exact[..., : states.shape[-1]]).max() / population

    ours = our_sweep(model, columns, model.compartments, error_of)
    print_memory("peak memory after our sweep")
    peers = [heyoka_peer(model, columns, ours, error_of, target)]
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        if every_peer:
            peers += vmap_peers(model, columns, ours, error_of)
            peers.append(scipy_peer(model, columns, ours, error_of, pool))
        race(f"Sweep of {title}, full trajectories", ours, peers, ROUNDS)
    race_at_their_error(model, columns, model.compartments, error_of, peers[0], peers[0].error)


def summaries(model):
    columns = around(model, SETS)
    symptomatic, immune = (model.compartments.index(name) for name in ("Is", "R"))

    def reduce(states):
        return np.stack([states[:, symptomatic].max(axis=0), states[-1, immune]])

    fine = heyoka_sweep(model, columns, 1e-15, 4, reduce, np.linspace(0, 300, 600_001))[0]
    exact = np.concatenate(fine(CHECKED), axis=-1)

    def error_of(values):
        return np.abs(values - exact).max()

    outputs = ["peak(Is)", "final(R)"]
    ours = our_sweep(model, columns, outputs, error_of)
    # heyoka takes its peak from the daily grid, which is quicker for it than an event but far
    # less exact. So its tolerance is matched on the final value alone.
    peer = heyoka_peer(model, columns, ours, lambda v: np.abs(v - exact)[1].max(), 2.5, reduce)
    in_final = peer.error
    peer.error = error_of(np.concatenate(peer.run(), axis=-1)[:, :CHECKED])
    race("Sweep of booster, peak and final only", ours, [peer], ROUNDS)
    race_at_their_error(model, columns, outputs, error_of, peer, in_final)


ROWS = {
    "booster": lambda: trajectories("booster", epi.load("booster", "endemic"), None, 2, True),
    "summaries": lambda: summaries(epi.load("booster", "endemic")),
    "two-dose": lambda: trajectories("two-dose", epi.load("two-dose"), None, 2),
    "sir": lambda: trajectories("sir", epi.load("sir")),
    "protection": lambda: trajectories("protection", epi.load("protection")),
    "ages": lambda: trajectories("16 age groups", age_model(), ["q", "sigma", "gamma"], 1.5),
}

if __name__ == "__main__":
    for row in sys.argv[1:] or ROWS:
        ROWS[row]()
