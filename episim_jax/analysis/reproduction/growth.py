"""Populations that grow or shrink for ever, but whose shares settle.

Where doubling a population doubles its flows and leaves F and V as they are, R0 depends on the
shares alone. Those settle where the population would, if its growth were taken off every
compartment at one per-capita rate.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.analysis.populations import places, shared_lists
from episim_jax.analysis.reproduction.demography import Demography, Linear, demography
from episim_jax.expressions.tree import Expression, Name, Number, PythonCall, apply
from episim_jax.model.axes import Over
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.flows import Flow
from episim_jax.model.parts import ModelParts
from episim_jax.model.reading.alignment import Alignment
from episim_jax.model.structure import Structure
from episim_jax.model.terms import transfers

_ZERO = Number(0.0)


def generic_dynamics(structure: Structure) -> Dynamics | None:
    """The model in NumPy at arbitrary values, which show what holds for all values.

    It is None for a model with Python rates, which the structure does not hold.
    """
    nodes = (*structure.rates, *dict(structure.derived).values())
    if any(isinstance(part, PythonCall) for part in structure.parts(nodes)):
        return None
    random = np.random.default_rng(0)
    values: dict = {
        name: random.uniform(0.2, 0.4, shape) for name, shape in _leaf_shapes(structure)
    }
    with np.errstate(all="ignore"):
        return Dynamics(ModelParts(values, {}, {}, structure), np)


def _leaf_shapes(structure: Structure) -> list[tuple[str, tuple[int, ...]]]:
    return [(name, structure.leaf_shape(name)) for name, _ in structure.parameters]


@functools.lru_cache(maxsize=64)
def steady_demography(structure: Structure) -> Demography:
    """`demography`, with its growth taken off if it can grow and R0 depends on its shares alone."""
    system = demography(structure)
    borders = [_border(system, group) for group in system.groups]
    if structure.disease_free or not any(borders) or not (dynamics := generic_dynamics(structure)):
        return system
    probe = _Probe(dynamics, system)
    with np.errstate(all="ignore"):
        if not all(map(probe.is_proportional, system.groups)) or not probe.is_scale_free():
            return system
        apart = tuple(
            tuple(x for x in shared_lists(structure, group) if probe.is_proportional(group, (x,)))
            for group in system.groups
        )
        rates = [_growth(structure, *x) for x in zip(system.groups, borders, apart, strict=True)]
        first, second = (probe.values(rates, probe.state()) for _ in range(2))
    if np.all(abs(first) < 1e-12):
        return system
    if system.linear is not None and np.allclose(first, second, rtol=1e-9, atol=1e-12):
        # A rate that is the same for every compartment keeps the demography linear.
        each = [_per_capita(system, group[0]) for group in system.groups for _ in group]
        return replace(_taken_off(system, each), apart=apart)
    align, blocks = Alignment.of(structure), zip(system.groups, rates, apart, strict=True)
    each = [
        align.spread((rate, x), structure.over_of[n]) for group, rate, x in blocks for n in group
    ]
    return replace(_taken_off(system, each), linear=None, apart=apart)


@functools.lru_cache(maxsize=64)
def settling_demography(structure: Structure) -> Demography:
    """`steady_demography`, also for one population that a constant inflow may fill for ever."""
    system = steady_demography(structure)
    if system.growth or structure.strata or structure.disease_free or len(system.groups) != 1:
        return system
    forms = dict(zip(system.flows, system.linear or (), strict=False))
    border = [(flow, forms.get(flow, {})) for flow in _border(system, system.free)]
    has_births = any(flow.source is None and form.keys() - {None} for flow, form in border)
    has_deaths = any(flow.source for flow, _ in border)
    if not any(None in form for _, form in border) or (has_deaths and not has_births):
        return system
    if not (dynamics := generic_dynamics(structure)):
        return system
    probe, rates = _Probe(dynamics, system), [_per_capita(system, name) for name in system.free]
    with np.errstate(all="ignore"):
        is_uniform = np.ptp(probe.values(rates, probe.state()), axis=1).max() < 1e-12
        if not (is_uniform and probe.is_scale_free()):
            return system
    each = [apply("max", rates[0], _ZERO)] * len(rates)
    return replace(_taken_off(system, each), apart=((),), may_fill=True)


def _taken_off(system: Demography, rates: Sequence[Expression]) -> Demography:
    """The demography with a further per-capita loss from each free compartment."""
    growth = tuple(zip(system.free, rates, strict=True))
    losses = (Flow("growth", name, None, apply("*", rate, Name(name))) for name, rate in growth)
    coefficients: list[Linear] = [{name: rate} for name, rate in growth]
    linear = (*(system.linear or ()), *coefficients)
    return replace(system, flows=(*system.flows, *losses), linear=linear, growth=growth)


def _per_capita(system: Demography, name: str) -> Expression:
    """The births less the deaths that each member of a compartment causes, in linear demography."""
    forms = dict(zip(system.flows, system.linear or (), strict=True))
    border = _border(system, next(group for group in system.groups if name in group))
    return apply("+", _ZERO, *(_signed(flow, forms[flow].get(name, _ZERO)) for flow in border))


def _border(system: Demography, group: tuple[str, ...]) -> list[Flow]:
    return [flow for flow in system.flows if (flow.source in group) != (flow.target in group)]


def _signed(flow: Flow, rate: Expression) -> Expression:
    """Positive for a flow into its population, and negative for one out of it."""
    return rate if flow.source is None else apply("neg", rate)


def _growth(
    structure: Structure, group: tuple[str, ...], border: list[Flow], apart: Over
) -> Expression:
    """The per-capita growth rate of a population, in each stratum of the lists `apart`."""

    def summed(node: Expression, name: str | None) -> Expression:
        return Alignment.of(structure).regrouped((node, structure.over_of[str(name)]), apart)

    size = apply("+", *(summed(Name(name), name) for name in group))
    gains = (
        summed(_signed(f, f.rate), f.source if f.source in group else f.target) for f in border
    )
    # The first term gives the sum a value for each stratum, though a rate may be one number.
    net = apply("+", apply("*", _ZERO, size), *gains)
    return apply("/", net, apply("+", size, apply("==", size, _ZERO)) if apart else size)


class _Probe:
    """Tests how rates scale, at arbitrary states without infection."""

    def __init__(self, dynamics: Dynamics, system: Demography) -> None:
        self.dynamics, self.structure, self.system = dynamics, dynamics.structure, system
        self.random = np.random.default_rng(1)

    def state(self) -> dict[str, np.ndarray]:
        sizes = dict.fromkeys(self.structure.compartments, 0.0) | dict.fromkeys(self.system.free, 1)
        shapes = self.structure.shape_of
        return {x: size * self.random.uniform(0.5, 1, shapes[x]) for x, size in sizes.items()}

    def values(self, nodes: Sequence[Expression], state: dict[str, np.ndarray]) -> np.ndarray:
        """[time, element]. A seasonal term may vanish at time 0, so there are other times."""
        parts: list = list(state.values())
        scopes = [self.dynamics.scope(t, parts) for t in (0.0, 0.73, 123.4)]
        return np.array(
            [np.hstack([[], *(np.ravel(scope(node)) for node in nodes)]) for scope in scopes]
        )

    def is_proportional(self, group: tuple[str, ...], apart: Over = ()) -> bool:
        """Whether a population's flows scale with its size, in each stratum of those lists."""
        state, structure = self.state(), self.structure
        flows = [flow for flow in self.system.flows if {flow.source, flow.target} & {*group}]
        ends = [str(f.source if f.source in group else f.target) for f in flows]
        pairs = zip(flows, ends, strict=True)
        # The product with 0 gives a rate that is one number a value for each stratum.
        rates = [apply("+", flow.rate, apply("*", _ZERO, Name(end))) for flow, end in pairs]
        before = self.values(rates, state)
        for scale in (1e-9, 1e12) if flows else ():
            factors = scale * np.ravel(self.random.uniform(1, 2, structure.lists.sizes(apart)))
            each = {
                x: factors[places(structure, (x,), apart)].reshape(structure.shape_of[x])
                for x in group
            }
            after = self.values(rates, state | {name: state[name] * each[name] for name in group})
            after /= np.hstack([each[end] for end in ends])
            if not np.allclose(after, before, rtol=1e-9, atol=1e-14):
                return False
        return True

    def is_scale_free(self) -> bool:
        """Whether a few cases fare the same in a population of any size."""
        infected, state = self.structure.infected, self.state()
        rates = [f.rate for f in transfers(self.structure) if {f.source, f.target} & {*infected}]
        cases = {name: np.full(self.structure.shape_of[name], 1e-9) for name in infected}
        small, large = (
            self.values(rates, {name: scale * x for name, x in state.items()} | cases)
            for scale in (0.1, 1e12)
        )
        return np.allclose(small, large, rtol=1e-5, atol=1e-15)


def lasting(state: Array, growth: Array, is_free: np.ndarray) -> tuple[Array, Array]:
    """A state and its growth rates. Beside a population at rest, one that shrinks has died out."""
    at_rest = jnp.where(is_free, growth, -jnp.inf).max() == 0
    return jnp.where(at_rest & (growth < 0), 0.0, state), jnp.where(at_rest, 0.0, growth)


def later_sizes(structure: Structure, growth: Array) -> Array | None:
    """A factor on each coordinate, for a time when the slowest population has fallen far behind.

    It is None where all grow as one.
    """
    system = steady_demography(structure)
    if not system.growth or not (system.groups[1:] or any(system.apart)):
        return None
    free = np.array(structure.indices(system.free))
    lag = growth[free].max() - growth[free]
    apart = lag.max() > jnp.finfo(lag.dtype).eps ** 0.5 * abs(growth).max()
    return jnp.ones_like(growth).at[free].set(0.01 ** (lag / jnp.where(apart, lag.max(), jnp.inf)))
