"""The disease-free state through one period, where births or other rates follow the seasons.

It goes through the pulses: the events that repeat.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from episim_jax.analysis.events import in_the_long_run, pulses
from episim_jax.analysis.populations import places
from episim_jax.analysis.reproduction.demography import demography
from episim_jax.analysis.reproduction.disease_free import Faults, faults_at, settled, starting_state
from episim_jax.analysis.reproduction.growth import lasting, steady_demography
from episim_jax.analysis.reproduction.period import resident_rates
from episim_jax.analysis.reproduction.pulses import check_pulses, mixes_strata
from episim_jax.compiling.compiled import compiled
from episim_jax.model.changes import with_parts
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.running.extension import extended, running_structure, with_settings
from episim_jax.model.structure import Varies
from episim_jax.outputs.plan import Record
from episim_jax.solvers.options import STIFF, checked_options
from episim_jax.solvers.simulate import run
from episim_jax.solvers.times import Times
from episim_jax.support.newton import newton

_MOST_PERIODS = 200


class Orbit(NamedTuple):
    """The state at each time, which holds only if no fault is set, and the rates of growth.

    `settings` are the values of the parameters that pulses set.
    """

    states: Float[Array, "time state"]
    growth: Float[Array, " state"]
    faults: Faults
    settings: Float[Array, "time parameter"]


@compiled
def disease_free_orbit(model: Model, period: Array | float, times: Times) -> Orbit:
    """Where the model settles without infection, at rising `times` within its first period."""
    check_pulses(model.structure)
    structure, count = model.structure, len(model.structure.labels)
    dynamics, parts = Dynamics(model), structure.parts(resident_rates(structure))
    if pulses(structure) or any(structure.varies(part) is Varies.WITH_TIME for part in parts):
        states, growth, unsettled = _periodic_limit(
            model, jnp.asarray(period, float), jnp.asarray(times)
        )
    else:
        found = settled(model)
        states = jnp.tile(dynamics.join(found.parts), (len(times), 1))
        growth, unsettled = found.growth, found.faults.unsettled

    states, settings, model = states[:, :count], states[:, count:], in_the_long_run(model)

    def faults(t: Array, state: Array, settings: Array) -> Faults:
        now = Dynamics(with_settings(model, settings))
        return faults_at(now, t, dynamics.split(state), {})[1]

    _, negative, seeded = (
        flags.any(axis=0) for flags in jax.vmap(faults)(jnp.asarray(times), states, settings)
    )
    is_infected = np.isin(np.arange(count), structure.indices(structure.infected))
    seeded |= is_infected & (states > 0).any(axis=0)
    return Orbit(states, growth[:count], Faults(unsettled[:count], negative, seeded), settings)


def _periodic_limit(model: Model, period: Array, times: Array) -> tuple[Array, Array, Array]:
    """The fixed point of a period's run, by Newton's method: the states, growth and failures."""
    structure, dynamics = model.structure, Dynamics(model)
    shares, start = steady_demography(structure), starting_state(dynamics)
    x0 = dynamics.join([start[name] for name in structure.compartments])
    # The parameters that pulses set follow the compartments. Each period starts as the last ended.
    stepwise = running_structure(in_the_long_run(model).structure).stepwise
    x0 = jnp.concatenate([x0, *(jnp.ravel(model.parameters[name]) for name in stepwise)])
    is_setting = np.arange(x0.size) >= len(structure.labels)
    eps = float(jnp.finfo(x0.dtype).eps)
    is_free = np.isin(np.arange(x0.size), structure.indices(shares.free))
    total = _totals(model, x0.size)

    def cycle(model: Model, x: Array, times: Array, x0: Array) -> tuple[Array, tuple[Array, Array]]:
        """The state a period later, with any growth taken off; then the run and that growth."""
        states = _run_without_infection(model, x, jnp.concatenate([times[:1] * 0, times]))[1:]
        if not shares.growth:
            return states[-1], (states, jnp.zeros_like(x))
        is_open = is_free & (total(x0) > 0)
        gain = jnp.where(is_open, total(states[-1]), 1.0) / jnp.where(is_open, total(x0), 1.0)
        return states[-1] / gain, (states, jnp.log(gain))

    fixed, fixed_x0, end = jax.lax.stop_gradient((model, x0, period[None]))

    def improve(_: Array, now: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        x = now[0]
        monodromy, after = jax.jacfwd(
            lambda free: (cycle(fixed, x.at[is_free].set(free), end, fixed_x0)[0],) * 2,
            has_aux=True,
        )(x[is_free])
        inverse, is_stable = _deflated_inverse(monodromy[is_free], eps**0.33)
        change = jnp.zeros_like(x).at[is_free].set(inverse @ (after - x)[is_free])
        noise = eps**0.45 * total(jnp.maximum(abs(x), abs(fixed_x0)))
        # Newton's method would also find an unstable cycle, such as that of an empty population.
        is_safe = is_stable & jnp.all((x + change >= -noise) | (after < 0))
        moving = is_free & ~(jnp.maximum(abs(change) * is_safe, abs(after - x)) <= noise)
        is_shifting = jnp.any(is_setting & ~(abs(after - x) <= noise))
        moving |= is_shifting & (is_free | ~is_free.any())
        stop = ~moving.any() | jnp.isnan(after).any()
        return (jnp.where(is_safe & ~is_shifting, x + change, after), inverse, moving), stop

    first = fixed_x0, jnp.eye(is_free.sum(), dtype=x0.dtype), jnp.asarray(is_free)
    x, inverse, unsettled = newton(improve, first, _MOST_PERIODS)

    def polish(x: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        after, found = cycle(model, x, jnp.append(times, period), x0)
        x = jnp.where(is_setting, after, x)
        return x.at[is_free].add(inverse @ (after - x)[is_free]), found

    # Two more steps give the state its derivatives. Conserved totals take theirs from the start.
    _, (runs, gains) = jax.lax.scan(polish, x + (x0 - fixed_x0), length=3)
    states, gain = runs[-1, :-1], gains[-1]
    is_noise = (states < 0) & (states > -(eps**0.45) * total(jnp.maximum(abs(x), abs(fixed_x0))))
    states -= jax.lax.stop_gradient(jnp.where(is_noise, states, 0.0))
    growth = jnp.where(abs(gain) > eps**0.45, gain / period, 0.0)
    return *lasting(states, growth, is_free), unsettled


def _deflated_inverse(monodromy: Array, margin: float) -> tuple[Array, Bool[Array, ""]]:
    """The inverse of I - M, but 0 along conserved totals; and whether no multiplier passes 1.

    With A = I - M it is A (A + margin)⁻², which is A⁻¹ for eigenvalues well above the margin, and
    0 for those well below it, where A⁻¹ would magnify the solver's error.
    """
    identity = jnp.eye(len(monodromy))
    once = jnp.linalg.inv((1 + margin) * identity - monodromy)
    multipliers = jnp.linalg.eigvals(jnp.nan_to_num(monodromy))
    return once - margin * once @ once, abs(multipliers).max(initial=0) < 1 + margin / 10


def _totals(model: Model, size: int) -> Callable[[Array], Array]:
    """The function that gives each coordinate the total of its population.

    Strata that grow apart have a total each.
    """
    structure = model.structure
    system, first = steady_demography(structure), np.arange(size)
    for group, apart in zip(system.groups, system.apart or [()] * len(system.groups), strict=True):
        members = np.array(structure.indices(group))
        apart = () if mixes_strata(structure, group) else apart
        first[members] = members[places(structure, group, apart)]
    return lambda x: jax.ops.segment_sum(x, first, len(first))[first]


def _run_without_infection(model: Model, x: Array, times: Array) -> Float[Array, "time state"]:
    system, names = demography(model.structure), model.structure.compartments
    model = in_the_long_run(model)
    flows = (
        replace(flow, target=flow.target if flow.target in system.free else None, per_capita=None)
        for flow in system.flows
        if {flow.source, flow.target} & {*system.free}
    )
    structure = replace(
        model.structure,
        flows=tuple(flows),
        signed=names,
        equations=(),
        new_infections=(),
        initial_rules=(),
        infected=(),
        orders=(),
    )
    healthy = extended(with_parts(model, structure=structure), running_structure(structure))
    structure, names = healthy.structure, healthy.structure.compartments
    spans = structure.span_of.items()
    initial = OrderedDict(
        (n, x[s.start : s.stop].reshape(structure.leaf_shape(n))) for n, s in spans
    )
    options = checked_options(structure, STIFF, rtol=float(jnp.finfo(x.dtype).eps) ** 0.65)
    return run(with_parts(healthy, initial=initial), times, options, Record(names))[0].values.states
