"""The Caputo solvers on the `fractional` model: beside pycaputo, by steps, by error, and swept.

An error is the largest over all compartments on every 30th day, against `implicit` at a short
step. pycaputo's own errors check that reference. `--quick` takes a tenth of the steps and sets.
"""

import sys

import numpy as np
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode.caputo import PECE, ForwardEuler
from pycaputo.stepping import evolve

import episim_jax as epi
from benchmarks import translate
from benchmarks.timing import Contestant, around, print_memory, race, timed

DAYS = np.linspace(0.0, 300.0, 11)
SHRINK = 10 if "--quick" in sys.argv else 1
STEPS, SETS, CALLS = 10_000 // SHRINK, 4096 // SHRINK, 20
TARGET, MOST_GROWTH = 500, 12
# A graded mesh takes this many steps for each that an even one would.
STRETCH = {"gl": 1, "pece": 9 / 8, "implicit": 11 / 8}


def solve(model, solver, steps):
    step = STRETCH[solver] * DAYS[-1] / steps
    return np.asarray(epi.simulate(model, DAYS, solver=solver, step=step).ys)


def reference(model):
    return solve(model, "implicit", 8000)


def by_pycaputo(model, method, steps, **options):
    slope, step = translate.python_function(model), DAYS[-1] / steps
    values = {name: float(value) for name, value in model.parameters.items()}
    numbers, start = list(values.values()), np.array(model.initial_state)
    stepper = method(
        ds=(CaputoDerivative(values["alpha"]),) * len(start),
        control=make_fixed_controller(step, tstart=0.0, nsteps=steps),
        source=lambda t, y: np.array(slope(t, y, numbers)),
        y0=(start,),
        **options,
    )
    return np.array([event.y for event in evolve(stepper, dtinit=step)])[:: steps // 10]


def usual_time(run, seconds=0.2):
    """The median of as many calls as fit in `seconds`."""
    times = [timed(run)[0]]
    while sum(times) < seconds:
        times.append(timed(run)[0])
    return np.median(times)


def peer(model, exact, method, steps, target=None, **options):
    """A run takes seconds, so the one that is timed gives the error too."""

    def run():
        contestant.error = np.abs(by_pycaputo(model, method, steps, **options) - exact).max()

    contestant = Contestant(f"pycaputo {method.__name__}", run, 1, np.nan, target=target)
    return contestant


def beside_pycaputo(model, exact, solver, rounds, method, **options):
    def calls():
        return [solve(model, solver, STEPS) for _ in range(CALLS)]

    first, states = timed(lambda: solve(model, solver, STEPS))
    ours = Contestant("episim_jax", calls, CALLS, np.abs(states - exact).max(), first)
    theirs = peer(model, exact, method, STEPS, TARGET if SHRINK == 1 else None, **options)
    race(f"{STEPS:,} steps of {solver}", ours, [theirs], rounds)


def tenfold(model, solver, steps):
    """The seconds for `steps` and for ten times as many, and their ratio.

    Five short runs go before each long one and five after, so a drift in speed cancels.
    """

    def five():
        return timed(lambda: [solve(model, solver, steps) for _ in range(5)])[0]

    solve(model, solver, steps)
    rounds = []
    while len(rounds) < 3 or np.sum(rounds) < 1:
        before, long, after = five(), timed(lambda: solve(model, solver, 10 * steps))[0], five()
        rounds.append(((before + after) / 10, long))
    short, long = np.transpose(rounds)
    return np.median(short), np.median(long), np.median(long / short)


def growth(model):
    counts = np.array([10**3, 10**4, 10**5, 10**6]) // SHRINK
    print(f"\nMilliseconds by steps, and the ratio to a tenth as many (target {MOST_GROWTH})")
    print(f"  {'':10}" + "".join(f"{count:>12,}{'':7}" for count in counts))
    for solver in STRETCH:
        pairs = [tenfold(model, solver, count) for count in counts[:-1]]
        times, ratios = [pairs[0][0], *(pair[1] for pair in pairs)], [pair[2] for pair in pairs]
        notes = ["", *(f"{ratio:.1f}" for ratio in ratios)]
        cells = "".join(f"{1e3 * t:12,.2f}{note:>7}" for t, note in zip(times, notes, strict=True))
        print(f"  {solver:10}{cells}" + "  missed" * int(max(ratios) > MOST_GROWTH))


def time_against_error(model, exact):
    print(f"\nTime against error\n  {'':10}{'steps':>10}{'ms':>10}{'error':>10}")
    for solver, fewest, factor in (("gl", 1000, 8), ("pece", 500, 4), ("implicit", 50, 3)):
        for steps in fewest * factor ** np.arange(4):
            error = np.abs(solve(model, solver, steps) - exact).max()
            seconds = usual_time(lambda s=solver, n=steps: solve(model, s, n))
            print(f"  {solver:10}{steps:10,}{1e3 * seconds:10.2f}{error:10.1e}")


def swept(model):
    sets, steps = around(model, SETS, ["beta", "theta", "sigma"]), 3000
    sets["alpha"] = np.linspace(0.6, 1.0, SETS)
    first = model.replace({name: values[0] for name, values in sets.items()})
    exact = reference(first)

    def contestant(name, stride, **options):
        def run(stride=stride):
            part = {name: values[::stride] for name, values in sets.items()}
            result = epi.sweep(model, part, DAYS, progress=False, **options)
            if not result["ok"].all():
                sys.exit("Some samples failed, so the time means nothing.")
            return result

        compiling, result = timed(lambda: run(SETS))
        states = np.stack([result[name][0] for name in model.compartments], axis=1)
        return Contestant(name, run, -(-SETS // stride), np.abs(states - exact).max(), compiling)

    race(
        f"A sweep of {SETS:,} models, the order among the values (error of the first)",
        contestant(f"gl, {steps:,} steps", 1, step=DAYS[-1] / steps),
        [
            contestant("implicit to rtol, every 8th model", 8),
            peer(first, exact, ForwardEuler, steps),
        ],
        rounds=1,
    )


def main():
    model = epi.load("fractional").replace(alpha=0.85)
    exact = reference(model)
    beside_pycaputo(model, exact, "gl", 3, ForwardEuler)
    beside_pycaputo(model, exact, "pece", 1, PECE, corrector_iterations=1)
    growth(model)
    time_against_error(model, exact)
    swept(model)
    print_memory()


if __name__ == "__main__":
    main()
