"""`observe`: any output of one run, such as weekly new infections, a peak or R0."""

from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.analysis.populations import species
from episim_jax.compiling.compiled import compiled
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.model.running.extension import extended, running_structure
from episim_jax.outputs.plan import SUMMARIES, Outputs
from episim_jax.outputs.reading import read_outputs
from episim_jax.outputs.unfinished import is_watched, stage_of_run, unfinished_notice
from episim_jax.outputs.values import over_time, summary_values, unless_failed, window_times
from episim_jax.solvers.backend import Values
from episim_jax.solvers.options import SolveOptions, checked_options
from episim_jax.solvers.simulate import check_model, run
from episim_jax.solvers.switch_check import warn_of_idle_switches
from episim_jax.solvers.times import GivenTimes, Times, checked_times
from episim_jax.support.notices import notice

# Named, and not imported, so that a plain run does not wait for these modules to load.
_ANALYSES = {
    "r0": "episim_jax.analysis.reproduction.numbers:frozen_r0",
    "disease_free": "episim_jax.analysis.reproduction.disease_free:disease_free_state",
    "endemic": "episim_jax.analysis.equilibria.points:endemic_state",
}


def observe(
    model: Model, times: GivenTimes | None, outputs: Sequence[str], **options: Any
) -> dict[str, Array]:
    """Each output of one run: a series over `times`, or one number such as `peak(I)` or `r0`.

    It takes the outputs that `sweep` takes, and works under the transformations that `simulate`
    does. `cumulative(flow)` counts from `times[0]`. `incidence(flow)` is the count since the
    previous time, and `incidence(flow, 7)` that of the last 7 days. `options` are `simulate`'s.
    """
    check_model(model)
    texts = (outputs,) if isinstance(outputs, str) else tuple(outputs)
    ts = None
    if times is not None or read_outputs(model.structure, texts).needs_run:
        ts = checked_times(model.structure, () if times is None else times)
    if {"r0", "endemic"} & {x.kind for x in read_outputs(model.structure, texts).quantities}:
        from episim_jax.analysis.reproduction.period import warn_of_seasons

        warn_of_seasons(model)
    return observed(model, ts, texts, checked_options(model.structure, **options), remarks=True)


def observed(
    model: Model,
    ts: Times | None,
    texts: tuple[str, ...],
    options: SolveOptions,
    remarks: bool = False,
) -> dict[str, Array]:
    """`observe` with checked times and options. With `remarks` it tells of an unfinished run."""
    plan, recorded = read_outputs(model.structure, texts), None
    if plan.needs_run and ts is not None:
        solved, rows = window_times(plan, ts)
        warn_of_idle_switches(model, ts[0], ts[-1])
        (values, ending), _ = run(plan.counting(model), solved, options, plan.record)
        recorded = solved, rows, values, ending.ok
    watched = remarks and is_watched(plan) and not is_traced((model, recorded))
    found, stage = _values(model, recorded, analysed(plan, model), texts=texts, watched=watched)
    if watched and ts is not None and not is_traced(stage):
        text = unfinished_notice(plan, stage, float(ts[-1]))
        if text:
            notice(text)
    return dict(zip(dict(plan.series + plan.scalars), found, strict=True))


@compiled
def _values(
    model: Model,
    recorded: tuple[Array, Array, Values, Array] | None,
    analyses: dict[str, Array],
    *,
    texts: tuple[str, ...],
    watched: bool,
) -> tuple[list[Array], Array | int]:
    """Each output, and if the run is `watched` the stage of the outbreak at its end."""
    plan = read_outputs(model.structure, texts)
    if recorded is None:
        return scalar_values(plan, model, {}, analyses), 0
    ts, rows, values, ok = recorded
    model = unless_failed(model, ok)
    counting, nodes = plan.counting(model), [node for _, node in plan.series]
    series = over_time(plan, nodes, counting, ts, rows, values.states)
    summaries = summary_values(plan, counting, ts, rows, values)
    scalars = scalar_values(plan, model, summaries, analyses)
    hosts = species(model.structure)[0].compartments if watched else ()
    running = extended(model, running_structure(model.structure))
    stage = stage_of_run(plan, running, hosts, ts, values, summaries) if watched else 0
    return [x + jnp.where(ok, 0.0, jnp.nan) for x in series + scalars], stage


def analysed(plan: Outputs, model: Model) -> dict[str, Array]:
    """What the outputs need of the model itself, by kind: its R0, or an equilibrium."""
    kinds = {quantity.kind for quantity in plan.quantities} - set(SUMMARIES)
    return {kind: resolve_name(_ANALYSES[kind])(model) for kind in sorted(kinds)}


def scalar_values(
    plan: Outputs, model: Model, summaries: dict[str, Array], analyses: dict[str, Array]
) -> list[Array]:
    """Each of `plan.scalars`, from the summaries of a run and from what was `analysed`."""
    dynamics = Dynamics(model)
    dynamics.constants.values |= summaries
    for quantity in plan.quantities:
        if (value := analyses.get(quantity.kind)) is not None:
            value = value if quantity.kind == "r0" else dynamics.scope(0.0, value)(quantity.of)
            dynamics.constants.values[quantity.name] = value
    return [jnp.asarray(dynamics.constants(node), dtype=float) for _, node in plan.scalars]
