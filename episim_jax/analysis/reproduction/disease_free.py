"""The disease-free state: where a model settles without infection."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from episim_jax.analysis.populations import check_infected, populations, susceptible
from episim_jax.analysis.reproduction.elimination import linear_limit, summed
from episim_jax.analysis.reproduction.growth import lasting, settling_demography
from episim_jax.analysis.reproduction.settling import nonlinear_limit
from episim_jax.compiling.compiled import compiled
from episim_jax.expressions.labels import name_of
from episim_jax.expressions.tree import Name
from episim_jax.model.axes import Over
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.reading.alignment import Alignment
from episim_jax.model.reading.values import is_traced
from episim_jax.model.terms import linked
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import ModelError, listed

_OVERRIDE = "or give the state under [disease_free]."


class Faults(NamedTuple):
    """For each coordinate, the ways in which it keeps a model from a disease-free state."""

    unsettled: Bool[Array, " state"]
    negative: Bool[Array, " state"]
    seeded: Bool[Array, " state"]


class Settled(NamedTuple):
    """Each compartment at the disease-free state, whether that is sound, and if not why.

    `growth` is the per-capita rate at which each coordinate's population grows, or 0.
    """

    parts: list[Array]
    ok: Array
    faults: Faults
    growth: Float[Array, " state"]


def disease_free_state(model: Model) -> Float[Array, " state"]:
    """Where the model settles without infection, with its rates as they are at time 0.

    Each population starts with its initial total in its susceptible compartments, in their
    initial proportions. Compartments under `[disease_free]` are held at those values. A tally
    that would grow for ever stays where it starts. Of a population that grows or shrinks for ever,
    with rates that depend on its shares alone, it gives the shares that it settles at, times its
    initial total. Works under `jit`, `vmap`, `grad` and `hessian`.

    Raises:
        ModelError: If there is no such state. Under `jit` or `vmap` it is NaN instead.
    """
    check_model(model)
    check_infected(model.structure)
    state, faults = _disease_free(model)
    if not is_traced(faults):
        raise_faults(model, faults)
    return state


@compiled
def _disease_free(model: Model) -> tuple[Array, Faults]:
    parts, ok, faults, _ = settled(model)
    return Dynamics(model).join(parts) * jnp.where(ok, 1.0, jnp.nan), faults


def settled(model: Model) -> Settled:
    """The disease-free state of the rates at time 0, with no error where there is none."""
    structure, dynamics = model.structure, Dynamics(model)
    system, state = settling_demography(structure), starting_state(dynamics)
    settles: dict[str, Array] = {}
    if system.linear is not None:
        clock = dynamics.clock(0.0)
        end, settles = linear_limit(system, lambda node: jnp.asarray(clock(node), float), state)
        state |= end
    elif system.free:
        end, settles = nonlinear_limit(system, model, state)
        state |= end
    parts = [state[name] for name in structure.compartments]
    growth = jnp.zeros(len(structure.labels))
    if system.growth:
        scope, rates = dynamics.scope(0.0, parts), dict(system.growth)
        growth = dynamics.join(
            [scope(rates[x]) if x in rates else 0 for x in structure.compartments]
        )
        growth = jnp.where(abs(growth) > jnp.finfo(growth.dtype).eps ** 0.8, growth, 0.0)
        is_free = np.isin(np.arange(len(growth)), structure.indices(system.free))
        flat, growth = lasting(dynamics.join(parts), jax.lax.stop_gradient(growth), is_free)
        parts = dynamics.split(flat)
    unsettled = {name: ~ok for name, ok in settles.items()}
    return Settled(parts, *faults_at(dynamics, 0.0, parts, unsettled), growth)


def faults_at(
    dynamics: Dynamics, t: Array | float, parts: list[Array], unsettled: dict[str, Array]
) -> tuple[Array, Faults]:
    """Whether these compartments are a sound disease-free state at time `t`, and their faults."""
    structure = dynamics.structure
    state = zip(structure.compartments, parts, strict=True)
    negative = {name: value < 0 for name, value in state if name not in structure.signed}
    seeded = {}
    if not structure.disease_free:
        changes = dynamics.changes(dynamics.scope(t, parts))
        named = zip(structure.compartments, changes, strict=True)
        seeded = {name: abs(rate) > 0 for name, rate in named if name in structure.infected}
    ok = jnp.array(True)
    for flag in (*unsettled.values(), *negative.values(), *seeded.values()):
        ok &= ~flag.any()
    faults = (
        dynamics.join([flags.get(name, 0.0) for name in structure.compartments]) > 0
        for flags in (unsettled, negative, seeded)
    )
    return ok, Faults(*faults)


def starting_state(dynamics: Dynamics) -> dict[str, Array]:
    """Each population's initial total, moved into its susceptible compartments."""
    structure, xp = dynamics.structure, dynamics.xp
    initial = dict(
        zip(structure.compartments, dynamics.split(dynamics.initial_state()), strict=True)
    )
    given = {name: dynamics.fill(dynamics.constants(x), name) for name, x in structure.disease_free}
    start, over = dict(initial), structure.over_of
    zeros = {name: dynamics.fill(0.0, name) for name in structure.compartments}
    for group in populations(structure):
        sources = [name for name in group if name in susceptible(structure)]
        if not (sources := [name for name in sources if name not in given] or sources):
            continue
        # The susceptible who are over other lists than the first stay where they are.
        home = over[sources[0]]
        group = tuple(name for name in group if name not in sources or over[name] == home)
        sources = [name for name in sources if name in group and name not in given]
        start |= {name: zeros[name] for name in group}
        people = summed(initial[name] for name in group if over[name] == home)
        size = summed(_shared_out(dynamics, initial[x], over[x], people, home) for x in group)
        if taken := [
            _shared_out(dynamics, given[x], over[x], people, home) for x in group if x in given
        ]:
            size = xp.maximum(size - summed(taken), 0)
        if sources[1:]:
            pool = summed(initial[name] for name in sources)
            for name in sources:
                share = initial[name] / xp.where(pool == 0, 1, pool)
                start[name] = size * xp.where(pool == 0, int(name == sources[0]), share)
        elif sources:
            start[sources[0]] = size
    return start | {name: zeros[name] for name in structure.infected} | given


def _shared_out(dynamics: Dynamics, value: Array, over: Over, people: Array, onto: Over) -> Array:
    """A number of people taken `onto` other lists: along a new one, in proportion to `people`."""
    if over == onto:
        return value

    def regrouped(x: Array, before: Over, after: Over) -> Array:
        node = Alignment.of(dynamics.structure).regrouped((Name("x"), before), after)
        return replace(dynamics.constants, values={"x": x})(node)

    def totals(x: Array, before: Over) -> Array:
        common = tuple(name for name in onto if name in over)
        return regrouped(regrouped(x, before, common), common, onto)

    weights = dynamics.xp.where(totals(people, onto) == 0, 1, people)
    return totals(value, over) * weights / totals(weights, onto)


def raise_faults(model: Model, faults: Faults) -> None:
    """Say why a model has no disease-free state, if it has none."""
    structure = model.structure

    def labels(flags: Array) -> list[str]:
        return [structure.labels[k] for k in np.flatnonzero(flags)]

    if found := labels(faults.unsettled):
        raise ModelError(
            f"the model has no disease-free state: without infection, {listed(found, 6)} "
            f"never settle{'s' * (len(found) == 1)}. Balance the births with deaths, {_OVERRIDE}"
        )
    if found := labels(faults.negative):
        raise ModelError(
            f"the model has no disease-free state: without infection, {listed(found, 6)} would "
            f"end below 0. Make what leaves proportional to what is there, {_OVERRIDE}"
        )
    if found := labels(faults.seeded):
        names = {name_of(label) for label in found}
        flows = [f for f in linked(structure) if names & {f.source, f.target}]
        imports = [f for f in flows if not structure.needed([f.rate]) & {*structure.infected}]
        suspects = listed(dict.fromkeys(f'"{flow.name}"' for flow in imports or flows))
        raise ModelError(
            f"the model has no disease-free state: {listed(found, 6)} would change even with "
            f"nobody infected (see {suspects}). Set any imported infections to 0, {_OVERRIDE}"
        )
