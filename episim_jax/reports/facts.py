"""What a report computes of a model. Each result is computed once, and so is each failure."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from episim_jax.analysis.equilibria.points import Equilibria, equilibria
from episim_jax.analysis.events import pulses
from episim_jax.analysis.reproduction.numbers import (
    NextGeneration,
    initial_r,
    next_generation,
    r0,
    reproduction,
)
from episim_jax.analysis.reproduction.period import period_of
from episim_jax.expressions.labels import name_of
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure
from episim_jax.model.terms import transfers
from episim_jax.reports.levers import Lever, ending, levers
from episim_jax.reports.populations import hosts
from episim_jax.reports.wording import is_changing
from episim_jax.solvers.simulate import simulate
from episim_jax.solvers.trajectory import Trajectory
from episim_jax.support.errors import EpisimError, ModelError

if TYPE_CHECKING:
    from episim_jax.fitting.result import Fit

Result = TypeVar("Result")

MOST_SEARCHED = 100
_AT_THRESHOLD = 1e-9
_STRONGEST, _DECISIVE = 5, 3
# An index below this share of the largest is not called strong.
_SLIGHT = 0.01
# As a share of a run, this is more than the error in an event's time.
_INSTANT = 1e-7


def _once(compute: Callable[["Facts"], Result]) -> Callable[["Facts"], Result]:
    """Like `functools.cache`, but it remembers a failure too, which may have taken as long."""

    @functools.wraps(compute)
    def remembered(facts: "Facts") -> Result:
        if compute not in facts.known:
            try:
                facts.known[compute] = compute(facts)
            except EpisimError as error:
                facts.known[compute] = error
        if isinstance(found := facts.known[compute], EpisimError):
            raise found
        return cast(Result, found)

    return remembered


def attempted(compute: Callable[[], Result]) -> Result | None:
    """A result, or None where it fails. The section that it belongs to tells why."""
    try:
        return compute()
    except EpisimError:
        return None


def run_through_events(model: Model, times: np.ndarray) -> Trajectory:
    """A run in which the two times around each firing are moved up to it, since peaks lie there."""
    run = simulate(model, times)
    if not (fired := np.concatenate([[], *run.events.values()])).size:
        return run
    moved, after = times.copy(), np.searchsorted(times, fired).clip(1, len(times) - 1)
    moved[after - 1], moved[after] = fired - _INSTANT * times[-1], fired + _INSTANT * times[-1]
    moved[[0, -1]] = times[[0, -1]]
    return simulate(model, np.sort(moved.clip(times[0], times[-1])))


def _turnover(structure: Structure) -> set[str]:
    """The names that set hosts' births and natural deaths. A share, as of infants, is none."""
    healthy = {*hosts(structure).compartments} - {*structure.infected}
    healthy |= {*structure.unstaged(healthy)}
    names = structure.needed(
        flow.rate
        for flow in structure.written_flows or transfers(structure)
        if len(flow.ends) == 1 and name_of(flow.ends[0][0]) in healthy
    )
    return {name for name in names if structure.note(name).bounds != (0, 1)}


@dataclass
class Facts:
    """`model` is the one reported on, and `cases` holds it under each of its scenarios."""

    model: Model
    cases: Mapping[str, Model]
    times: np.ndarray
    samples: int
    period: float | None = None
    known: dict[Callable, object] = field(default_factory=dict)

    @_once
    def run(self) -> Trajectory:
        """The run from the initial values."""
        return run_through_events(self.model, self.times)

    @_once
    def generation(self) -> NextGeneration:
        """R0 and its parts."""
        return next_generation(self.model)

    @_once
    def cycle(self) -> float | None:
        """The period of the rates: the one that was given, or else the one that they show."""
        if not is_changing(self.model.structure):
            return None
        return self.period or period_of(self.model)

    @_once
    def r0(self) -> float:
        """The R0 whose threshold at 1 holds: over a whole period, if the rates have one."""
        return float(r0(self.model, period=self.cycle()))

    def at_threshold(self) -> bool:
        """Whether the side of 1 that R0 lies on is a matter of rounding."""
        return abs(self.r0() - 1) < _AT_THRESHOLD

    @_once
    def initial_r(self) -> float:
        """The effective reproduction number at the start of the run."""
        return float(initial_r(self.model))

    @_once
    def growth(self) -> float:
        """The rate at which the hosts grow in number without infection, or 0 if they settle."""
        if attempted(self.generation) is None:
            return 0.0
        structure = self.model.structure
        rates = np.asarray(reproduction(self.model).growth)
        return float(max(rates[structure.indices(hosts(structure).compartments)], key=abs))

    def share_grows(self) -> bool:
        """Whether a few cases multiply faster than the population does."""
        found = self.generation()
        return bool(np.linalg.eigvals(found.F - found.V).real.max() > self.growth())

    @_once
    def equilibria(self) -> Equilibria:
        """The equilibria, of a model small enough to search while someone waits."""
        if self.cycle():
            what = "events repeat" if pulses(self.model.structure) else "rates are periodic"
            raise ModelError(
                f"the {what}, so infection settles at no level, and the equilibria of "
                "time 0 would mislead. R₀ over the period tells whether infection lasts."
            )
        if (size := len(self.model.compartments)) > MOST_SEARCHED:
            raise ModelError(
                f"the model has {size} compartments with its strata, and a report looks for the "
                f"equilibria of at most {MOST_SEARCHED}. Use episim analyze, which has no limit."
            )
        return equilibria(self.model)

    def withheld(self) -> bool:
        """Whether the search held a point back, so that its list may lack one."""
        points = attempted(self.equilibria)
        return points is not None and bool(points.withheld)

    def is_endemic(self) -> bool:
        """Whether an endemic equilibrium was found."""
        return any(point.kind == "endemic" for point in attempted(self.equilibria) or ())

    def persists(self) -> bool:
        """Whether there is an epidemic to end."""
        return self.r0() > 1 or self.is_endemic()

    @_once
    def levers(self) -> list[Lever]:
        """The parameters, those that move R0 most first."""
        self.r0()
        return levers(self.model, self.cycle())

    def leading(self) -> list[Lever]:
        """The strongest levers, and if too few of them can bring R0 to 1, the next that can.

        Rates of birth and natural death come last, as they are seldom anyone's to set.
        """
        structure = self.model.structure
        orders = structure.needed(node for _, node in structure.orders)
        turnover = _turnover(structure)
        ranked = [lever for lever in self.levers() if lever.name not in orders]
        least = _SLIGHT * max((abs(lever.index) for lever in ranked), default=0.0)
        strongest = [lever for lever in ranked if abs(lever.index) > least][:_STRONGEST]
        others = [x for x in ranked if x.threshold is not None and x not in strongest]
        wanted = _DECISIVE - sum(
            x.threshold is not None and x.name not in turnover for x in strongest
        )
        further = sorted(others, key=lambda x: x.name in turnover)[: max(wanted, 0)]
        return sorted(strongest + further, key=lambda x: x.name in turnover)

    def strongest(self) -> list[Lever]:
        """The leading levers whose index is not 0, the largest first."""
        leading = self.leading()
        return [lever for lever in self.levers() if lever.index and lever in leading]

    @_once
    def endings(self) -> dict[str, float | None]:
        """For each leading lever, the value past which R0 is below 1 and no endemic state is left.

        It is empty with no epidemic to end, and where equilibria do not tell what becomes of one.
        """
        structure = self.model.structure
        unsettled = is_changing(structure) or self.growth() or self.withheld()
        if unsettled or attempted(self.equilibria) is None or not self.persists():
            return {}
        return {lever.name: ending(self.model, lever) for lever in self.leading()}

    @_once
    def fit(self) -> "Fit":
        """The fit that the model file asks for."""
        if not self.model.structure.settings("fit"):
            raise ModelError("the model file has no [fit] table, so there are no data to fit.")
        from episim_jax.fitting.fit import fit

        return fit(self.model)
