"""`sensitivity`: the relative change in a result for a relative change in each parameter."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.analysis.observe import observe
from episim_jax.analysis.reproduction.diagnosis import review
from episim_jax.analysis.reproduction.frozen import R0Result, reproduction
from episim_jax.analysis.reproduction.numbers import r0
from episim_jax.analysis.reproduction.period import warn_of_seasons
from episim_jax.compiling.compiled import compiled
from episim_jax.expressions.tree import Name
from episim_jax.model.changes import changed, locate, value_of
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.outputs.reading import read_outputs
from episim_jax.outputs.summaries import SUMMARIES
from episim_jax.solvers.simulate import check_model
from episim_jax.solvers.times import GivenTimes, checked_times
from episim_jax.support.errors import ModelError, warn
from episim_jax.support.tables import html_table


@jax.tree_util.register_pytree_node_class
class Indices(dict[str, Array]):
    """A dictionary that keeps its order under `jit`, and shows as a table in a notebook."""

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Sequence[Array]) -> "Indices":
        return cls(zip(names, values, strict=True))

    def _repr_html_(self) -> str:
        return html_table(("parameter", "index"), self.items())


def sensitivity(
    model: Model,
    of: Callable[[Model], ArrayLike] | str = r0,
    *,
    wrt: Sequence[str] | None = None,
    times: GivenTimes | None = None,
) -> dict[str, Array]:
    """The index `(p / y) dy/dp` of `y = of(model)` for each parameter `p`. Traceable.

    An index has the shape of `y`, followed by that of `p`. Where `y` is 0 it is NaN.

    Args:
        of: A function of a model that returns a number or an array. Or an output, such as `"I"`,
            `"peak(I)"`, `"peak_time(I)"`, `"final(R)"` or `"endemic(I)"`.
        wrt: The parameters, initial values or single elements to take. Default: all parameters.
        times: The times of the run, for an output that needs one.
    """
    check_model(model)
    chosen = model.parameters if wrt is None else [wrt] if isinstance(wrt, str) else wrt
    labels = tuple(dict.fromkeys(chosen))
    for label in () if wrt is None else labels:
        locate(model, label)
    if isinstance(of, str):
        of = _output_function(model, of, times)
    elif not callable(of):
        raise ModelError(
            f'"of" must be a function of a model, such as r0, or an output, not {of!r:.60}.'
        )
    elif times is not None:
        raise ModelError('"times" goes with an output, as in of="I". A function has its own.')
    if of is r0:
        indices, found = _r0_indices(model, labels=labels)
        review(model, found)
        warn_of_seasons(model)
        value = found.value
    else:
        indices, value, _ = _indices(lambda model: (_number(of(model)), None), model, labels)
    if not is_traced(value) and not np.asarray(value).any():
        warn("the value is 0, so it has no relative change, and the indices are NaN.")
    return Indices(zip(labels, indices, strict=True))


def _output_function(model: Model, text: str, times: GivenTimes | None) -> Callable[[Model], Array]:
    """The function that gives an output: over time first, and by stratum last, if it varies so."""
    plan = read_outputs(model.structure, (text,))
    kinds = {quantity.kind for quantity in plan.quantities}
    if any(SUMMARIES[quantity.kind].is_time for quantity in plan.summaries_of_counts):
        raise ModelError(
            f'"{text}" has no sensitivity as an output: counts exist only at the output times, so '
            "their times move in jumps. Take that of a rate or a compartment, as in peak_time(I)."
        )
    if kinds == {"r0"} and plan.scalars[0][1] == Name(plan.quantities[0].name):
        return r0
    if plan.needs_run:
        if times is None:
            raise ModelError(f'"{text}" comes from a run. Give its times, as in times=range(101).')
        times = checked_times(model.structure, times)

    def function(model: Model) -> Array:
        values = list(observe(model, times if plan.needs_run else None, [text]).values())
        return values[0] if text in dict(plan.series + plan.scalars) else jnp.stack(values, -1)

    return function


@compiled
def _r0_indices(model: Model, *, labels: tuple[str, ...]) -> tuple[list[Array], R0Result]:
    def function(model: Model) -> tuple[Array, R0Result]:
        found = reproduction(model)
        return found.value, found

    indices, _, found = _indices(function, model, labels)
    return indices, found


def _number(y: object) -> Array:
    if not isinstance(y, Array | np.ndarray | np.number | int | float) or np.iscomplexobj(y):
        raise ModelError(
            f'"of" must return a real number or an array of them, not {type(y).__name__}. '
            'For a trajectory, return one of its series, as in simulate(model, times)["I"].'
        )
    return jnp.asarray(y, dtype=float)


def _indices(
    function: Callable[[Model], tuple[Array, PyTree]], model: Model, labels: tuple[str, ...]
) -> tuple[list[Array], Array, PyTree]:
    """The indices, the value, and whatever else `function` returns."""
    values = [value_of(model, label) for label in labels]

    def moved(*values: Array) -> tuple[Array, PyTree]:
        return function(changed(model, dict(zip(labels, values, strict=True))))

    result, forward, extra = jax.linearize(moved, *values, has_aux=True)
    if not values:
        return [], result, extra
    backward = jax.linear_transpose(forward, *values)
    if result.ndim == 0:
        slopes = backward(jnp.ones_like(result))
    elif result.size < sum(value.size for value in values):
        slopes = jax.vmap(backward)(jnp.eye(result.size).reshape(-1, *result.shape))
    else:
        flat, unravel = ravel_pytree(values)
        columns = jax.vmap(lambda basis: forward(*unravel(basis)).ravel())(jnp.eye(flat.size))
        slopes = jax.vmap(unravel, in_axes=1)(columns)
    return [_index(result, *pair) for pair in zip(values, slopes, strict=True)], result, extra


@compiled
def _index(result: Array, value: Array, slope: Array) -> Array:
    shape = result.shape + value.shape
    result = jnp.broadcast_to(result.reshape(result.shape + (1,) * value.ndim), shape)
    value, slope = jnp.broadcast_to(value, shape), slope.reshape(shape)
    # At 0 a slope may be infinite, as that of a rate raised to a Caputo order is.
    change = value * jnp.where((value == 0) & ~jnp.isfinite(slope), 0.0, slope)
    return change / jnp.where(result == 0, jnp.nan, result)
