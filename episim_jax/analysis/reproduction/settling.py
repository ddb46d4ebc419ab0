"""Where nonlinear demography ends, found by following it with ever longer stiff steps."""

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, PyTree

from episim_jax.analysis.invariance.ranges import degrees
from episim_jax.analysis.populations import places, shared_lists, subpopulations
from episim_jax.analysis.reproduction.demography import Demography
from episim_jax.expressions.tree import Apply
from episim_jax.model.axes import COLUMNS, Over
from episim_jax.model.changes import with_parts
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.flows import net_flows
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure
from episim_jax.support.newton import newton

_ORDER = 5
_MOST_STEPS = 2_000
# Derivatives lag behind the state, so it has to stand still for several of the longest steps.
_QUIET_STEPS = 3
# Richardson's weights for 1, 2, ... Euler steps: those of the full order, and of one less.
_WEIGHTS = np.array(
    [
        [math.prod(n / (n - k) for k in counts if k != n) * (n in counts) for n in range(1, 6)]
        for counts in (range(1, _ORDER + 1), range(2, _ORDER + 1))
    ]
)


class _Settling(NamedTuple):
    x: Array
    step: Array
    quiet: Array
    moving: Array


def nonlinear_limit(
    system: Demography, model: Model, start: dict[str, Array]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Where the flows end from `start`, and for each compartment whether it has an end."""
    groups = tuple(tuple(x for x in group if x not in system.empty) for group in system.groups)
    system, dynamics = replace(system, groups=groups), Dynamics(model)
    structure, names = model.structure, (*system.free, *system.tallies)
    read = structure.needed(flow.rate for flow in system.flows)
    # Only what these flows read is differentiated, which leaves out contact matrices.
    parameters = {
        name: value if name in read else jax.lax.stop_gradient(value)
        for name, value in model.parameters.items()
    }
    model = with_parts(model, parameters=parameters, initial={})
    end, moving = _limit((model, start), system)
    state = dict(zip(names, dynamics.split(end, names), strict=True))
    settles = dict(zip(names, dynamics.split(~moving, names), strict=True))
    for name in system.tallies:
        state[name] = jnp.where(settles.pop(name), state[name], start[name])
    return state, settles


@eqx.filter_custom_jvp
def _limit(inputs: tuple[Model, dict[str, Array]], system: Demography) -> tuple[Array, Array]:
    return _follow(system, *inputs)


@_limit.def_jvp
def _limit_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """A `while_loop` has no reverse mode, but its Jacobian times a tangent can be transposed."""
    (inputs, system), direction = primals, tangents[0]
    moving = jax.tree.map(lambda _, tangent: tangent is not None, inputs, direction)
    point, unravel = ravel_pytree(eqx.filter(inputs, moving))

    def end_at(point: Array) -> tuple[Array, tuple[Array, Array]]:
        found = _follow(system, *eqx.combine(unravel(point), inputs))
        return found[0], found

    jacobian, found = jax.jacfwd(end_at, has_aux=True)(point)
    return found, (jacobian @ ravel_pytree(direction)[0], None)


def _follow(system: Demography, model: Model, start: dict[str, Array]) -> tuple[Array, Array]:
    """Linearly implicit Euler steps with extrapolation (Deuflhard, 1985), until nothing moves.

    One equation of each population is replaced by that of its total, in which the flows within
    it do not appear. So no step is long enough for rounding to change a closed population.
    """
    dynamics, structure = Dynamics(model), model.structure
    names = (*system.free, *system.tallies)
    x0 = dynamics.join([start[name] for name in names], names)
    eps = float(jnp.finfo(x0.dtype).eps)
    group, sums, is_sum, is_block = _sums(structure, system)
    crossing = [flow for flow in system.flows if {flow.source, flow.target} - {*system.free}]
    start = {name: start[name] for name in structure.compartments}
    # With the growth taken off a total is conserved, though by terms that cancel only to rounding.
    conserved = is_block & bool(system.growth)
    live = np.arange(x0.size) < len(structure.indices(system.free))
    is_affine = max(map(degrees(structure), (flow.rate for flow in system.flows)), default=0) <= 1

    def rates(x: Array) -> tuple[Array, Array]:
        """The derivative, and the part of it that crosses the border of a population."""
        rows = dynamics.split(x, names)
        scope = dynamics.scope(0.0, list((start | dict(zip(names, rows, strict=True))).values()))
        rate = {flow: scope(flow.rate) for flow in system.flows}
        nets = (net_flows(flows, rate.__getitem__) for flows in (system.flows, crossing))
        whole, part = (dynamics.join([net.get(name, 0.0) for name in names], names) for net in nets)
        return whole, part

    def sizes(x: Array) -> Array:
        totals = jax.ops.segment_sum(jnp.maximum(abs(x), abs(x0)), group, group.max() + 1)
        return jnp.where(totals > 0, totals, 1.0)[group]

    def advance(taken: Array, now: _Settling) -> tuple[_Settling, Array]:
        at = jax.lax.stop_gradient(now.x)
        jacobians, (speed, outer) = jax.lax.stop_gradient(
            jax.jacfwd(lambda x: (rates(x),) * 2, has_aux=True)(at)
        )
        slopes, outer_slopes = jnp.nan_to_num(jnp.stack(jacobians), posinf=0, neginf=0)
        noise = 64 * eps * (sums @ (abs(outer_slopes) + jnp.diag(abs(jnp.diag(slopes)))))
        closed = is_sum & jnp.all(abs(sums @ outer_slopes) <= noise, axis=1)
        closed = (closed & (abs(sums @ outer) <= noise @ abs(at))) | conserved
        jacobian = jnp.where(is_sum[:, None], sums @ outer_slopes, slopes) * ~closed[:, None]
        size = jax.lax.stop_gradient(sizes(at))
        fastest = jnp.maximum(abs(jnp.diag(slopes)).max(), (abs(speed) / size).max())
        fastest = jnp.where(fastest > 0, fastest, 1.0)
        longest = eps**-0.66 / fastest
        step = jnp.where(taken == 0, 0.01 / fastest, jnp.minimum(now.step, longest))

        def euler(count: Array) -> Array:
            matrix = (sums * count / step - jacobian) * size
            rows = abs(matrix).max(axis=1)
            factors = lu_factor(matrix / rows[:, None])

            def once(_: Array, change: Array) -> Array:
                whole, part = rates(now.x + change)
                side = jnp.where(closed, 0.0, jnp.where(is_sum, sums @ part, whole))
                return change + size * lu_solve(factors, side / rows)

            return jax.lax.fori_loop(0, count, once, jnp.zeros_like(at))

        change, rougher = _WEIGHTS @ jax.lax.map(euler, jnp.arange(1, _ORDER + 1))
        gap, moved = jax.lax.stop_gradient((abs(change - rougher), abs(change)))
        error = (gap / (eps**0.57 * (abs(at) + moved + 1e-3 * size))).max()
        if is_affine:
            # Linear flows that multiply nobody have one end, whatever the errors on the way.
            among = slopes * live[:, None]
            is_passive = jnp.all(among.sum(0) <= 64 * eps * abs(among).sum(0))
            is_passive &= jnp.all((among >= 0) | jnp.eye(x0.size, dtype=bool))
            error *= ~is_passive
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        moving = ~(moved <= eps**0.66 * (abs(at) + 1e-3 * size))
        quiet = jnp.where((step >= longest / 2) & ~jnp.any(moving & live), now.quiet + 1, 0)
        step *= jnp.clip(0.8 * error ** (-1 / _ORDER), 0.1, 10.0)
        x = jnp.where(error <= 1, now.x + change, now.x)
        return _Settling(x, step, quiet, moving), (quiet >= _QUIET_STEPS) | ~(step > 0)

    first = _Settling(x0, jnp.ones((), x0.dtype), jnp.zeros((), int), jnp.ones(x0.shape, bool))
    last = newton(advance, first, _MOST_STEPS)
    stalled = (last.quiet < _QUIET_STEPS) & ~jnp.any(last.moving & live)
    end = jax.lax.stop_gradient(last.x)
    noise = jnp.where(abs(end) <= eps * sizes(end), end, 0.0)
    return last.x - jax.lax.stop_gradient(noise), last.moving | stalled


def _sums(
    structure: Structure, system: Demography
) -> tuple[np.ndarray, Array, np.ndarray, np.ndarray]:
    """Each coordinate's population, the identity with some rows made totals, and which rows.

    Totals are nested, and each takes the row of its first coordinate. The widest is a population's.
    Next come its blocks, whose rows are given last: the strata of the lists that no flow mixes.
    The narrowest are the subpopulations, which may be mixed by a matrix but by no flow.
    """
    groups = (*system.groups, *((name,) for name in system.tallies))
    apart = system.apart or tuple(_unmixed(structure, system, group) for group in system.groups)
    apart += tuple(structure.over_of[name] for name in system.tallies)
    group = np.repeat(np.arange(len(groups)), [len(structure.indices(x)) for x in groups])
    block = np.concatenate([places(structure, *x) for x in zip(groups, apart, strict=True)])
    narrowest = subpopulations(structure)[structure.indices(x for g in groups for x in g)]
    sums, leads, own = jnp.eye(group.size), [], np.arange(group.size)
    for keys in ((group, block, narrowest), (group, block), (group,)):
        _, firsts, part = np.unique(
            np.stack(keys, 1), return_index=True, return_inverse=True, axis=0
        )
        leads.append(np.isin(own, firsts) & (group < len(system.groups)))
        member = jnp.asarray(part.ravel())
        sums = jnp.where(leads[-1][:, None], member[:, None] == member, sums)
    return group, sums, leads[0], leads[1]


def _unmixed(structure: Structure, system: Demography, group: tuple[str, ...]) -> Over:
    """The lists of a population along which no rate sums or picks, where there are several."""
    parts = structure.parts(f.rate for f in system.flows if {f.source, f.target} & {*group})
    maps = [part.regrouping for part in parts if isinstance(part, Apply) and part.regrouping]
    mixed = {x.removesuffix(COLUMNS) for m in maps for x in {*m.before.over} - {*m.after.free}}
    return tuple(name for name in shared_lists(structure, group) if name not in mixed)
