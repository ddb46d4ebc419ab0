"""R0 and its 23 indices for 100,000 sets of booster, beside central differences in NumPy."""

import jax
import numpy as np

import episim_jax as epi
from benchmarks.timing import Contestant, around, print_memory, race, timed

SETS, LOOPED = 100_000, 100


def numpy_r0(p):
    """The next-generation matrix as a modeller would write it, from the equations by hand."""
    mu = p["mu"]
    uninfected = np.array(  # Sa, Su, Vp, Vf, Vb, R
        [
            [mu + p["u1"] + p["pi1"], -p["u2"], 0, 0, 0, 0],
            [-p["u1"], mu + p["u2"], 0, 0, 0, -p["phi"]],
            [-p["pi1"], 0, mu + p["pi2"], 0, 0, 0],
            [0, 0, -p["pi2"], mu + p["pi3"], 0, 0],
            [0, 0, 0, -p["pi3"], mu + p["epsilon"], 0],
            [0, 0, 0, 0, -p["epsilon"], mu + p["phi"]],
        ]
    )
    _, Su, Vp, Vf, Vb, _ = np.linalg.solve(uninfected, [mu, 0, 0, 0, 0, 0])
    vaccinated = p["tau1"] * Vp + p["tau2"] * Vf + p["tau3"] * Vb
    new = np.zeros((3, 3))  # E, Is, Ia
    new[0, 1:] = p["beta_s"] * Su + vaccinated, p["beta_a"] * Su + vaccinated
    moved = np.array(
        [
            [mu + p["delta"], 0, 0],
            [-p["delta"] * p["k"], mu + p["theta_s"] + p["sigma_s"] + p["sigma_m"], 0],
            [-p["delta"] * (1 - p["k"]), 0, mu + p["theta_a"] + p["gamma_a"]],
        ]
    )
    return np.linalg.eigvals(new @ np.linalg.inv(moved))


def central_differences(p, step=1e-5):
    def r0(**changed):
        return np.abs(numpy_r0(p | changed)).max()

    middle = r0()
    rises = [r0(**{k: x * (1 + step)}) - r0(**{k: x * (1 - step)}) for k, x in p.items()]
    return [middle, *(rise / (2 * step * middle) for rise in rises)]


def main():
    model = epi.load("booster", "endemic")
    columns = around(model, SETS)
    rows = [{name: float(x[k]) for name, x in columns.items()} for k in range(LOOPED)]

    @jax.jit
    @jax.vmap
    def indices(values):
        own = model.replace(values)
        found = epi.sensitivity(own, of=epi.r0)
        return [epi.r0(own), *(found[name] for name in columns)]

    def run():
        return jax.block_until_ready(indices(columns))

    def loop():
        return np.array([central_differences(row) for row in rows])

    first, found = timed(run)
    # Richardson extrapolation of the differences is the yardstick for both.
    long, short = (np.array([central_differences(r, h) for r in rows]) for h in (1e-3, 5e-4))
    exact = (4 * short - long) / 3
    error = np.abs(np.array(found).T[:LOOPED] - exact).max()
    ours = Contestant("episim_jax", run, SETS, error, first - timed(run)[0])
    peer = Contestant("NumPy loop", loop, LOOPED, np.abs(loop() - exact).max(), target=300)
    race("R0 and all its indices", ours, [peer])
    print_memory()


if __name__ == "__main__":
    main()
