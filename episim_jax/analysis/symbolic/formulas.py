"""The disease-free state, F, V and R0 derived symbolically, in steps that stay readable."""

import math
import random
from collections.abc import Callable, Iterable
from types import SimpleNamespace

import numpy as np
import sympy
from sympy import Expr, Matrix

from episim_jax.analysis.reproduction.disease_free import starting_state
from episim_jax.analysis.reproduction.elimination import solve
from episim_jax.analysis.reproduction.growth import settling_demography, steady_demography
from episim_jax.analysis.reproduction.linearisation import infection_rates
from episim_jax.expressions.labels import label_of, split_label
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.symbolic import ELEMENTWISE, SymbolicScope, each, exact
from episim_jax.model.dynamics import Dynamics, Known
from episim_jax.model.model import Model
from episim_jax.model.structure import Varies

Formulas = dict[sympy.Symbol, Expr]

# Rewriting a longer expression seldom shortens it, and can take minutes.
_MOST_OPERATIONS = 60


class NoFormula(Exception):
    """The reason why a closed form stops short."""


class SymbolicDynamics(Dynamics):
    """`Dynamics` on arrays of expressions, with a symbol for each element of each parameter.

    A table is one symbol, which stands for its value at time 0. The parameters in `zeros` are 0.
    """

    def __init__(self, model: Model, zeros: frozenset[str] = frozenset()) -> None:
        self.model, self.structure = model, model.structure
        self.xp = SimpleNamespace(
            asarray=lambda value, dtype=None: np.asarray(each(exact)(value), dtype=object),
            maximum=each(sympy.Max),
            where=np.where,
            broadcast_to=np.broadcast_to,
            concatenate=np.concatenate,
        )
        self.values = {}
        self.numbers: dict[sympy.Symbol, float] = {}
        present = Dynamics(model, np).clock(0.0).values
        for name in model.parameters:
            labels = (name,) if name in self.structure.table_of else self.structure.labels_of(name)
            symbols = [sympy.S.Zero if x in zeros else sympy.Symbol(x) for x in labels]
            self.numbers |= zip(map(sympy.Symbol, labels), np.ravel(present[name]), strict=True)
            self.values[name] = np.array(symbols).reshape(np.shape(present[name]))[()]
        self.constants = SymbolicScope(dict(self.values), sympy.S.Zero, operations=ELEMENTWISE)
        for name, node in self.structure.derived:
            if self.structure.variation[name] is not Varies.WITH_STATE:
                self.constants.values[name] = self.constants(node)

    def clock(self, t: object, known: Known = None) -> Scope:
        """The names that do not depend on the state, always at time 0."""
        return SymbolicScope(dict(self.constants.values), sympy.S.Zero, operations=ELEMENTWISE)


class Derivation:
    """Formulas in short names. `meanings` gives each in terms of parameters and other names."""

    def __init__(self, dynamics: SymbolicDynamics, state: np.ndarray) -> None:
        self.dynamics, self.structure = dynamics, dynamics.structure
        self.meanings: Formulas = {}
        self.sums: dict[Expr, sympy.Symbol] = {}
        self.taken = set(self.structure.shape_of)
        # The symbol of each uninfected coordinate at the disease-free state, and its number.
        self.resting: dict[str, sympy.Symbol] = {}
        for name in self.structure.compartments:
            if name not in self.structure.infected:
                stem = self.fresh(f"{name}_df")
                for label in self.structure.labels_of(name):
                    self.resting[label] = sympy.Symbol(label_of(stem, split_label(label)[1]))
        known = zip(self.structure.labels, state, strict=True)
        self.numbers = {self.resting[label]: x for label, x in known if label in self.resting}

    def fresh(self, name: str) -> str:
        """`name`, lengthened if the model uses it already."""
        while name in self.taken:
            name += "_x"
        self.taken.add(name)
        return name

    def short(self, expression: Expr) -> Expr:
        """A name for a sum of rates. Exprthing else stays as it is."""
        expression = shortest(expression)
        if not expression.is_Add:
            return expression
        if expression not in self.sums:
            names = (f"k{n}" for n in range(1, len(self.taken) + 2))
            symbol = sympy.Symbol(self.fresh(next(n for n in names if n not in self.taken)))
            self.sums[expression], self.meanings[symbol] = symbol, expression
        return self.sums[expression]

    def in_full(self, expression: Expr) -> Expr:
        """`expression` with every short name written out."""
        while expression.free_symbols & self.meanings.keys():
            expression = expression.xreplace(self.meanings)
        return expression

    def value(self, expression: Expr) -> float:
        """`expression` at the model's present values, or NaN if it has none."""
        numbers = {s: sympy.Float(x, 30) for s, x in (self.dynamics.numbers | self.numbers).items()}
        try:
            return float(self.in_full(expression).xreplace(numbers))
        except (TypeError, ValueError, ZeroDivisionError):
            return math.nan

    def without_rounding(self, total: Expr) -> Expr:
        """A sum of initial values, whose floats such as `1 - x` and `x` miss it by rounding."""
        number, rest = total.as_coeff_Add()
        is_noise = abs(float(number)) < 1e-14 * abs(self.value(total))
        return rest if is_noise else rest + exact(float(number), tolerance=1e-14)

    def scope(self, infected: Iterable[Expr]) -> Scope:
        """The model's names at the disease-free state, with these values for the infected."""
        given = dict(zip(self.labels(self.structure.infected), infected, strict=True))
        state = np.array([(self.resting | given)[label] for label in self.structure.labels])
        return self.dynamics.scope(0.0, state)

    def labels(self, names: Iterable[str]) -> list[str]:
        """The coordinates of these compartments."""
        return [label for name in names for label in self.structure.labels_of(name)]


def disease_free_formulas(work: Derivation) -> Formulas:
    """The formula of each uninfected coordinate, tallies apart, in order of evaluation."""
    dynamics, structure = work.dynamics, work.structure
    system, start = steady_demography(structure), Formulas()
    for name, values in starting_state(dynamics).items():
        if name not in (*structure.infected, *system.tallies):
            symbols = map(work.resting.get, work.labels([name]))
            start |= zip(
                symbols,
                map(work.without_rounding, np.ravel(dynamics.fill(values, name))),
                strict=True,
            )
    scope = work.scope([sympy.S.Zero] * len(work.labels(structure.infected)))
    net = dict(zip(structure.compartments, dynamics.changes(scope), strict=True))
    for name, growth in system.growth:
        net[name] = each(shortest)(net[name] - scope(growth) * scope.values[name])
    rates = dict(zip(structure.labels, dynamics.join(list(net.values())), strict=True))
    changes = {work.resting[label]: rates[label] for label in work.labels(system.free)}
    found = {symbol: value for symbol, value in start.items() if symbol not in changes}
    graph = [(a, b) for a in changes for b in changes[a].free_symbols & changes.keys()]
    for group in sympy.utilities.iterables.connected_components((list(changes), graph)):
        found |= _settled(work, {x: changes[x] for x in changes if x in group}, start)
    holds = (agree(work.value(formula), work.numbers[x]) for x, formula in found.items())
    if settling_demography(structure).may_fill and not all(holds):
        raise NoFormula("the population grows for ever")
    return found


def _settled(work: Derivation, changes: Formulas, start: Formulas) -> Formulas:
    """Where one set of coupled equations ends."""
    unknowns, rates = list(changes), Matrix(list(changes.values()))
    losses = -rates.jacobian(unknowns)
    switches = any(test.has(*unknowns) for test in rates.atoms(sympy.Rel))
    if switches or losses.has(*unknowns):
        return _nonlinear(work, changes, start)
    inflows = rates.xreplace(dict.fromkeys(unknowns, sympy.S.Zero))
    if _rank(losses) == len(unknowns):
        for k in range(len(unknowns)):
            losses[k, k] = work.short(losses[k, k])
        return _substituted(losses, inflows, unknowns)
    # A closed population ends at the limit of (s - A)⁻¹ (b + s x₀) as s goes to 0.
    s = sympy.Dummy()
    sides = inflows + s * Matrix([start[x] for x in unknowns])
    ends: Formulas = {}
    for x, step in _substituted(losses + s * sympy.eye(len(unknowns)), sides, unknowns).items():
        ends[x] = sympy.cancel(step.xreplace(ends))
    return {x: sympy.factor(end.subs(s, 0)) for x, end in ends.items()}


def _substituted(matrix: Matrix, sides: Matrix, unknowns: list[sympy.Symbol]) -> Formulas:
    """A linear system solved for each unknown in terms of those before it."""
    matrix, sides = matrix.copy(), sides.copy()
    for k in reversed(range(len(unknowns))):
        for i in (i for i in range(k) if matrix[i, k] != 0):
            factor = matrix[i, k] / matrix[k, k]
            matrix[i, :] -= factor * matrix[k, :]
            sides[i] -= factor * sides[k]
    found: Formulas = {}
    for k, x in enumerate(unknowns):
        earlier = sum(-matrix[k, j] * y for j, y in enumerate(unknowns[:k]) if found[y] != 0)
        found[x] = _factored((sides[k] + earlier) / matrix[k, k])
    return found


def _nonlinear(work: Derivation, changes: Formulas, start: Formulas) -> Formulas:
    """The root that the model settles at for its present values."""
    empty = {x: sympy.S.Zero for x in changes if work.numbers[x] == 0}
    rates = [sympy.cancel(rate.xreplace(empty)) for rate in changes.values()]
    if sympy.cancel(sum(rates)) == 0:
        rates.append(sympy.Add(*(x - start[x] for x in changes)).xreplace(empty))
    unknowns = [x for x in changes if x not in empty]
    try:
        roots = sympy.solve(rates, unknowns, dict=True, simplify=False) if unknowns else [{}]
    except NotImplementedError:
        roots = []
    for root in roots:
        solved = all(x in root and not root[x].has(*unknowns) for x in unknowns)
        if solved and all(agree(work.value(root[x]), work.numbers[x]) for x in unknowns):
            return {x: _factored((root | empty)[x]) for x in changes}
    raise NoFormula("the demography is nonlinear, and its steady state has no formula")


def infection_matrices(work: Derivation) -> tuple[Matrix, Matrix]:
    """F and V, with a short name for each sum on the diagonal of V."""
    cases = [sympy.Dummy(real=True) for _ in work.labels(work.structure.infected)]
    none = dict.fromkeys(cases, sympy.S.Zero)
    known = {x: value for x, value in work.meanings.items() if value == 0}
    new, moves = (
        Matrix(rates).jacobian(cases).xreplace(none).xreplace(known)
        for rates in infection_rates(work.dynamics, work.scope(cases))
    )
    new = new.applyfunc(lambda entry: min(entry, sympy.factor_terms(entry), key=sympy.count_ops))
    if work.structure.equations:
        moves = moves.applyfunc(_factored)
    for k in range(len(cases)):
        moves[k, k] = work.short(moves[k, k])
    return new, moves


def spectral_radius(work: Derivation, new: Matrix, moves: Matrix) -> Expr:
    """R0: the largest of the radii of the irreducible blocks of F V⁻¹."""
    labels = work.labels(work.structure.infected)
    rows = [k for k in range(len(labels)) if any(new[k, :])]
    entries = {(labels[i], labels[j]): value for (i, j), value in moves.todok().items()}
    times, _ = solve(labels, entries, [labels[k] for k in rows])
    durations = Matrix([[times.get((i, labels[k]), 0) for k in rows] for i in labels])
    matrix = new[rows, :] * durations.applyfunc(lambda x: _positive_factors(work, _factored(x)))
    blocks = (matrix[block, block] for block in matrix.strongly_connected_components())
    radii = [radius for radius in (_block_radius(work, block) for block in blocks) if radius != 0]
    return sympy.Max(*radii, evaluate=False) if radii[1:] else sympy.Add(*radii)


def _positive_factors(work: Derivation, product: Expr) -> Expr:
    """The same product with each difference turned so that it is positive, as `1 - p` is."""
    factors = []
    for factor in sympy.Mul.make_args(product):
        base, power = factor.as_base_exp()
        turned = base.is_Add and power.is_Integer and work.value(base) < 0
        factors += [sympy.S.NegativeOne**power, (-base) ** power] if turned else [factor]
    return sympy.Mul(*factors)


def _block_radius(work: Derivation, block: Matrix) -> Expr:
    size, cells = block.rows, block.todok()
    if size == 1 or _rank(work.in_full(block)) == 1:
        return block.trace()
    if len(cells) == size:
        return sympy.root(sympy.Mul(*cells.values()), size)
    if size > 2:
        raise NoFormula(f"R0 is the largest root of a polynomial of degree {size}")
    for (i, j), value in cells.items():
        block[i, j] = sympy.Symbol(work.fresh(f"K{i + 1}{j + 1}"))
        work.meanings[block[i, j]] = value
    a, b, c, d = block
    return sympy.Mul(sympy.S.Half, a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c), evaluate=False)


def _rank(matrix: Matrix) -> int:
    """The rank at arbitrary values, which is the rank at almost all."""
    draw = random.Random(0)
    values = {x: sympy.Float(draw.uniform(0.1, 0.9)) for x in sympy.ordered(matrix.free_symbols)}
    numbers = np.array(matrix.xreplace(values).evalf(), dtype=float)
    for axis in (0, 1):
        sizes = np.abs(numbers).max(axis, keepdims=True)
        numbers /= np.where(sizes > 0, sizes, 1.0)
    return int(np.linalg.matrix_rank(numbers, rtol=1e-12))


def shortest(expression: Expr, rewrite: Callable[[Expr], Expr] = sympy.expand_mul) -> Expr:
    """An expression rewritten if that shortens it, as multiplying out does `p*a + (1 - p)*a`."""
    if sympy.count_ops(expression) > _MOST_OPERATIONS:
        return expression
    return min(expression, rewrite(expression), key=sympy.count_ops)


def _factored(expression: Expr | int) -> Expr:
    return shortest(sympy.sympify(expression, strict=True), sympy.factor)


def agree(formula: float, number: float) -> bool:
    """Whether a formula's value is the one computed numerically."""
    return math.isclose(formula, number, rel_tol=1e-6, abs_tol=1e-20)
