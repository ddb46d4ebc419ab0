"""Times contestants in turn, so that a noisy machine treats them alike, and prints the ratios."""

import resource
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import episim_jax as epi


@dataclass
class Contestant:
    """`run` does `units` of work, such as trajectories, with this error."""

    name: str
    run: Callable[[], object]
    units: int
    error: float
    compiling: float = 0.0
    target: float | None = None
    tolerance: float | None = None


def timed(function):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def at_our_error(build, ours, tolerances):
    """The peer at the tightest tolerance at which it is still no more accurate than we are."""
    chosen = None
    for tolerance in tolerances:
        peer = build(tolerance)
        if chosen is not None and peer.error < ours.error:
            break
        chosen = peer
    return chosen


def race(title, ours, peers, rounds=7):
    """Print the median time of each, and the median over rounds of each peer's time over ours."""
    field = [ours, *peers]
    times = np.array([[timed(c.run)[0] / c.units for c in field] for _ in range(rounds)])
    print(f"\n{title}")
    print(f"  {'':34}{'µs each':>12}{'ratio':>9}{'target':>8}{'error':>10}{'compile s':>11}")
    for contestant, own in zip(field, times.T, strict=True):
        ratio = float(np.median(own / times[:, 0]))
        target = "" if contestant.target is None else f"{contestant.target:g}"
        missed = "  missed" if contestant.target and ratio < contestant.target else ""
        print(
            f"  {contestant.name:34}{1e6 * np.median(own):12,.2f}{ratio:9.2f}{target:>8}"
            f"{contestant.error:10.1e}{contestant.compiling:11.1f}{missed}"
        )


def print_memory(label="peak memory"):
    """Print the most memory that this process has held so far."""
    print(f"  {label}: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB")


def around(model: epi.Model, count, names=None, spread=0.5):
    """Values within `spread` of the model's own, inside its bounds: a column for each name."""
    generator, columns = np.random.default_rng(0), {}
    for name in names or model.parameters:
        factors = generator.uniform(1 - spread, 1 + spread, count)
        drawn = np.multiply.outer(factors, np.asarray(model.parameters[name]))
        columns[name] = np.clip(drawn, *model.structure.note(name).bounds or (0, np.inf))
    return columns
