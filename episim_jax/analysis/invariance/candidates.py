"""The functions that `lyapunov` tests, each with its gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.analysis.equilibria.balance import layout_of, nonzero, whole_state
from episim_jax.analysis.equilibria.problem import EquilibriumProblem
from episim_jax.analysis.populations import susceptible
from episim_jax.analysis.reproduction.numbers import checked_reproduction
from episim_jax.expressions.labels import label_of, name_of, split_label
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.reading.alignment import Alignment
from episim_jax.model.reading.resolution import Place
from episim_jax.model.structure import Structure
from episim_jax.support.errors import ModelError, hint

BUILT_IN = ("linear", "goh-volterra")


class LyapunovCandidate(NamedTuple):
    """`evaluate` gives the value and the gradient at each row of an array of states."""

    name: str
    text: str
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def susceptible_coordinates(structure: Structure) -> np.ndarray:
    """Which of the coordinates that are solved for can catch the infection."""
    return np.isin(layout_of(structure).kept, structure.indices(susceptible(structure)))


def chosen(problem: EquilibriumProblem, rest: np.ndarray, function: object) -> LyapunovCandidate:
    """The function that a user named or gave, around the equilibrium `rest`."""
    if function is None:
        function = BUILT_IN[problem.kind(rest) != "disease-free"]
    if callable(function):
        name = getattr(function, "__name__", type(function).__name__)
        return _differentiated(name, lambda x: function(problem.state(x)))
    if function == "linear":
        return _linear(problem, rest)
    if function == "goh-volterra":
        return _goh_volterra(problem, rest)
    return _expression(problem, rest, function)


def _left_perron(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eig(matrix.T)
    vector = np.abs(vectors[:, np.argmax(values.real)])
    return np.where(vector > 1e-13 * vector.max(), vector / vector.max(), 0.0)


def _linear(problem: EquilibriumProblem, rest: np.ndarray) -> LyapunovCandidate:
    """wᵀV⁻¹x for the left Perron vector w of V⁻¹F (Shuai and van den Driessche, 2013)."""
    structure = problem.model.structure
    new, moves = map(np.asarray, checked_reproduction(problem.model).generation[:2])
    if problem.kind(rest) != "disease-free":
        raise ModelError('the linear function is for the disease-free point. Use "goh-volterra".')
    matrix, whole = np.linalg.solve(moves.T, new.T).T, np.zeros(len(structure.labels))
    # Where nothing is transmitted, the time that infection has left to run will serve.
    vector = _left_perron(matrix) if matrix.any() else np.linalg.solve(moves.T, np.ones(len(new)))
    whole[structure.indices(structure.infected)] = vector
    weights = whole[layout_of(structure).kept]
    text = " + ".join(f"{w:.6g} * {name}" for name, w in problem.state(weights).items() if w)
    return LyapunovCandidate(
        "linear", text, lambda x: (x @ weights, np.broadcast_to(weights, x.shape))
    )


def _goh_volterra(problem: EquilibriumProblem, rest: np.ndarray) -> LyapunovCandidate:
    """The sum of c (x - x* - x* log(x / x*)), which is c x where x* is 0."""
    weights = _volterra_weights(problem, rest)
    used = (weights > 0) & (rest > 0)

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess = np.where(used, x / nonzero(rest) - 1, 0.0)
        parts = np.where(used, rest * (excess - np.log1p(excess)), x)
        return parts @ weights, weights * np.where(used, 1 - rest / x, 1.0)

    terms = (
        f"{w:.6g} * " + (f"({x} - {star} - {star} * log({x} / {star}))" if positive else x)
        for (x, w), positive in zip(problem.state(weights).items(), used, strict=True)
        if w and (star := label_of(f"{name_of(x)}_star", split_label(x)[1]))
    )
    return LyapunovCandidate("Goh-Volterra", " + ".join(terms), evaluate)


def _volterra_weights(problem: EquilibriumProblem, rest: np.ndarray) -> np.ndarray:
    """Weights under which, for mass action, the terms that grow with infection cancel."""
    infected, laws = problem.balance.infected, problem.balance.laws
    if not infected.any():
        return np.where(problem.balance.signed, 0.0, 1.0)
    jacobian = problem.linearise(rest[None])[1][0]
    exposure, growth = jacobian[infected].sum(0), jacobian.copy()
    for column in np.flatnonzero(infected):
        # With a conserved N, an immune person makes way for each case, so that N does not change.
        diluting = np.where((laws[:, column] != 0) & ~infected, exposure, 0.0)
        if diluting.min() < 0:
            growth[:, column] -= jacobian[:, diluting.argmin()]
    weights = np.zeros(len(rest))
    weights[infected] = _left_perron(growth[np.ix_(infected, infected)])
    catching = susceptible_coordinates(problem.model.structure)
    moves = np.maximum(jacobian - np.diag(np.diag(jacobian)), 0.0)
    # People weigh as much as the compartment that they enter next, by infection if they can.
    moves[np.ix_(~infected, catching)] = 0.0
    if problem.disease_free is not None:
        moves[:, (problem.disease_free == 0) & ~catching] = 0.0
    for _ in rest:
        entered = moves * (weights > 0)[:, None]
        weights = np.where(infected, weights, weights @ entered / nonzero(entered.sum(0)))
    return weights / weights.max()


def _expression(problem: EquilibriumProblem, rest: np.ndarray, text: object) -> LyapunovCandidate:
    structure = problem.model.structure
    if not isinstance(text, str):
        raise ModelError(f"the function must be a name, an expression or a callable: {text!r:.60}")
    if text not in structure.shape_of and (advice := hint(text, BUILT_IN)).startswith("Did"):
        raise ModelError(f'there is no built-in function "{text}". {advice}')
    parts = Dynamics(problem.model, np).split(whole_state(structure, rest, xp=np))
    resting = dict(zip(structure.compartments, parts, strict=True))
    resting |= {
        name: np.sum([resting[x] for x in stages], axis=0) for name, stages in structure.stages
    }
    stars, align = {f"{name}_star": x for name, x in resting.items()}, Alignment.of(structure)
    align.over |= {f"{name}_star": structure.over_of[name] for name in resting} | align.over
    node, place = Place("the Lyapunov function").parse(text, structure.start)
    node, over = align.read(node, place)
    if over:
        place.fail("must come to one number. Put sum(...) around it.")
    solved = {name_of(label) for label in layout_of(structure).labels}
    for name in sorted(structure.needed([node]) & {*structure.compartments} - solved):
        place.fail(f'reads the tally "{name}", which has no equilibrium.')

    def value(x: Array) -> Array:
        scope = Dynamics(problem.model).scope(0.0, whole_state(structure, x))
        scope.values = stars | scope.values
        return scope(node)

    return _differentiated(text, value)


def _differentiated(text: str, function: Callable[[Array], ArrayLike]) -> LyapunovCandidate:
    def scalar(x: Array) -> Array:
        value = jnp.asarray(function(x), float)
        if value.shape:
            raise ModelError(f"the function must return one number, not the shape {value.shape}.")
        return value

    batch = jax.jit(jax.vmap(jax.value_and_grad(scalar)))

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = np.resize(x, (-(-len(x) // 256), 256, x.shape[1]))
        values, slopes = (np.concatenate(part) for part in zip(*map(batch, blocks), strict=True))
        return values[: len(x)], slopes[: len(x)]

    return LyapunovCandidate("given", text, evaluate)
