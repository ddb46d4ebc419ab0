"""`closed_forms`: a model's equations, disease-free state, F, V and R0 as formulas."""

import contextlib
import html
import inspect
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FrameType

import numpy as np
import sympy

from episim_jax.analysis.events import between_events
from episim_jax.analysis.reproduction.frozen import R0Result
from episim_jax.analysis.reproduction.numbers import checked_reproduction
from episim_jax.analysis.reproduction.period import warn_of_seasons
from episim_jax.analysis.symbolic import formulas
from episim_jax.analysis.symbolic.formulas import Derivation, NoFormula, SymbolicDynamics
from episim_jax.analysis.symbolic.notation import Line, Rate, as_latex, as_text
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.symbolic import ELEMENTWISE, WHOLE, SymbolicScope, with_decimals
from episim_jax.expressions.tree import PythonCall
from episim_jax.model.flows import signed_flows
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import ModelError, listed

_MOST_COORDINATES = 48


@dataclass(repr=False, eq=False)
class ClosedForms:
    """SymPy expressions, whose symbols have the model's names. What has no formula is None, and
    `reason` says why. A coordinate that has none appears in F, V and R0 as a symbol like `S_df`.
    """

    equations: dict[str, sympy.Expr]
    disease_free: dict[str, sympy.Expr] | None = None
    F: sympy.Matrix | None = None
    V: sympy.Matrix | None = None
    r0: sympy.Expr | None = None
    reason: str | None = None
    _lines: list[Line] = field(default_factory=list)

    def lines(self) -> list[Line]:
        """The formulas to print, as (section, left, right), with short names for repeated parts."""
        return list(self._lines)

    def text(self) -> str:
        """The formulas as plain text."""
        return as_text(self._lines) + (f"\n\n{self.reason}" if self.reason else "")

    def latex(self) -> str:
        """The formulas as LaTeX, for a document that uses amsmath."""
        reason = " ".join((self.reason or "").split())
        return as_latex(self._lines) + (f"\n% {reason}" if reason else "")

    __repr__ = text

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.text())}</pre>"


def closed_forms(model: Model, *, seconds: float = 5.0) -> ClosedForms:
    """The equations, the disease-free state, F, V and R0 as formulas in the parameters.

    Initial values enter as numbers. The formulas are checked against the numerical results at the
    present values. Whatever has no formula, or none within `seconds`, is left out with the reason.
    """
    check_model(model)
    if is_traced(model):
        raise ModelError("closed_forms needs known values, so it cannot run under jit or grad.")
    lines, scope = equation_lines(model), _as_written(model)
    for name, node in model.structure.derived:
        scope.values[name] = scope(node)
    forms = ClosedForms(_equations(model, scope), _lines=lines)
    try:
        found = checked_reproduction(model)
        warn_of_seasons(model)
        _check_size(model)
        with _time_limit(seconds):
            dynamics = SymbolicDynamics(model)
            zeros = frozenset(x.name for x, value in dynamics.numbers.items() if value == 0)
            # A rate of 0 can close a population, which the general formula does not foresee.
            for fixed in dict.fromkeys([frozenset[str](), zeros]):
                if _derive(forms, SymbolicDynamics(model, fixed) if fixed else dynamics, found):
                    break
                forms = ClosedForms(forms.equations, _lines=lines)
            else:
                raise NoFormula("the general formula does not hold at these values")
            if fixed:
                _note(forms, f"These formulas hold with {listed(sorted(zeros))} at 0.")
    except (ModelError, NoFormula) as error:
        _note(forms, f"No closed form for R0: {str(error).rstrip('.')}.")
    except _TimeUp:
        _note(forms, f"No closed form for R0 was found within {seconds:g} seconds.")
    if caveat := between_events(model.structure):
        _note(forms, caveat.strip())
    return forms


def equation_lines(model: Model) -> list[Line]:
    """The differential equations, and the derived names that they use."""
    structure, scope = model.structure, _as_written(model)
    orders = {name: [scope(node)] for name, node in structure.orders}
    lines = [
        Line("Equations", Rate(sympy.Symbol(name), *orders.get(name, ())), rate)
        for name, rate in _equations(model, scope).items()
    ]
    needed = structure.needed(structure.rates)
    derived = ((name, node) for name, node in structure.derived if name in needed)
    return lines + [
        Line("Equations", sympy.Symbol(name), with_decimals(scope(node))) for name, node in derived
    ]


def _as_written(model: Model) -> Scope:
    """A scope in which each name is its own symbol, even one for a whole list or matrix."""
    symbols = {name: sympy.Symbol(name) for name in model.structure.shape_of}
    algebra = WHOLE if model.structure.strata else ELEMENTWISE
    strata = {name: x.labels for name, x in model.structure.lists.by_name.items()}
    return SymbolicScope(symbols, sympy.Symbol("t"), operations=algebra, strata=strata)


def _equations(model: Model, scope: Scope) -> dict[str, sympy.Expr]:
    """Each compartment's derivative, with its per-capita losses gathered in one bracket."""
    rates = dict.fromkeys(model.structure.compartments, sympy.S.Zero)
    for name, flows in signed_flows(model.structure.flows).items():
        losses = [scope(flow.per_capita) for sign, flow in flows if sign < 0 and flow.per_capita]
        rates[name] += sum(
            sign * scope(f.rate) for sign, f in flows if sign > 0 or not f.per_capita
        )
        rates[name] -= sympy.Symbol(name) * formulas.shortest(sympy.Add(*losses))
    rates |= {name: scope(node) for name, node in model.structure.equations}
    return {name: with_decimals(rate) for name, rate in rates.items()}


def _check_size(model: Model) -> None:
    structure = model.structure
    rules = (node for _, node in (*structure.new_infections, *structure.initial_rules))
    if any(isinstance(part, PythonCall) for part in structure.parts([*structure.rates, *rules])):
        raise NoFormula("a rate is a Python function")
    if len(structure.labels) > _MOST_COORDINATES:
        raise NoFormula(f"{len(structure.labels)} compartments are too many for one to be read")


def _derive(forms: ClosedForms, dynamics: SymbolicDynamics, found: R0Result) -> bool:
    """Fill in `forms` step by step, so that running out of time keeps what is done.

    Returns False if a formula differs from the numerical result.
    """
    work, equations = Derivation(dynamics, np.asarray(found.state)), forms.lines()
    done: list[Line] = []

    def publish(*lines: Line) -> None:
        done.extend(lines)
        sums = (Line("Sums of rates", name, total) for total, name in work.sums.items())
        forms._lines = [
            *equations,
            *(x._replace(right=with_decimals(x.right)) for x in (*sums, *done)),
        ]

    def in_full(formula: sympy.Basic) -> sympy.Basic:
        return with_decimals(work.in_full(formula))

    try:
        resting = formulas.disease_free_formulas(work)
    except NoFormula as error:
        _note(forms, f"No closed form for the disease-free state: {error}.")
    else:
        work.meanings |= resting
        if not all(formulas.agree(work.value(x), work.numbers[x]) for x in resting):
            return False
        states = {label: work.resting.get(label, sympy.S.Zero) for label in work.structure.labels}
        forms.disease_free = {
            label: in_full(x) for label, x in states.items() if x == 0 or x in resting
        }
        publish(*(Line("Disease-free state", *item) for item in resting.items()))

    new, moves = formulas.infection_matrices(work)
    numbers = np.array([work.value(entry) for entry in (*new, *moves)])
    wanted = np.concatenate([np.ravel(matrix) for matrix in map(np.asarray, found.generation[:2])])
    if not np.allclose(numbers, wanted, rtol=1e-6, atol=1e-14 * np.abs(wanted).max()):
        return False
    forms.F, forms.V = in_full(new), in_full(moves)
    section = f"F and V, over {', '.join(work.labels(work.structure.infected))}"
    publish(Line(section, sympy.Symbol("F"), new), Line(section, sympy.Symbol("V"), moves))

    before = set(work.meanings)
    radius = formulas.spectral_radius(work, new, moves)
    if not formulas.agree(work.value(radius), float(found.value)):
        return False
    forms.r0 = in_full(radius)
    entries = [item for item in work.meanings.items() if item[0] not in before]
    named = [*entries, (sympy.Symbol("R0"), radius)]
    publish(*(Line("Basic reproduction number", *item) for item in named))
    return True


def _note(forms: ClosedForms, sentence: str) -> None:
    forms.reason = f"{forms.reason} {sentence}" if forms.reason else sentence


class _TimeUp(BaseException):
    """Not an `Exception`, which SymPy would catch and carry on."""


@contextlib.contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """Interrupt SymPy, which has no limit of its own. A signal would need the main thread."""
    end, before = time.thread_time() + seconds, sys.gettrace()
    calls = 0

    def watch(frame: FrameType, *_: object) -> None:
        nonlocal calls
        calls += 1
        overdue = calls % 1_000 == 0 and time.thread_time() > end
        # A generator may be closing, and Python would then swallow the exception.
        if overdue and not frame.f_code.co_flags & inspect.CO_GENERATOR:
            raise _TimeUp

    sys.settrace(watch)
    try:
        yield
    finally:
        sys.settrace(before)
