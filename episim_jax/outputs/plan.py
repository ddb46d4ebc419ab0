"""Outputs taken apart: what a solver must record, and what is computed from that."""

import functools
from dataclasses import dataclass

from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import (
    COMPARISONS,
    KINKS,
    ROUNDINGS,
    Apply,
    Expression,
    names_in,
)
from episim_jax.model.axes import Over
from episim_jax.model.model import Model
from episim_jax.model.running.extension import extended
from episim_jax.model.structure import Named, Structure
from episim_jax.outputs.summaries import SUMMARIES, Follower

LONG_RUN = ("endemic", "disease_free")


@dataclass(frozen=True)
class Quantity:
    """One number taken from a run or from the model: `kind(of)`, or `r0`."""

    name: str
    kind: str
    of: Expression
    level: Expression


@dataclass(frozen=True)
class Increment:
    """What a counter gained over the `window` before an output time, or since the last one."""

    name: str
    counter: str
    window: float | None


@dataclass(frozen=True)
class Record:
    """What a solver keeps of a run, beside its last state.

    It saves the compartments `kept` at every time, and gathers the summaries `followed`. It logs
    the first `event_times` firings of each event.
    """

    kept: tuple[str, ...]
    followed: tuple[Quantity, ...] = ()
    event_times: int = 0

    def followers(self, structure: Structure, constants: Scope) -> list[Follower]:
        """One for each summary that is followed, at the level that these constants give it."""
        return [
            kind(q.of, constants(q.level), is_rough(structure, q.of))
            for q in self.followed
            if (kind := SUMMARIES[q.kind].follower)
        ]


@dataclass(frozen=True)
class Outputs:
    """Outputs taken apart. Names that start with `#` stand for the parts, and are no user's.

    `structure` is the model's, with a compartment added for each counted flow. `series` are
    functions of time and may read `increments`; `scalars` read `quantities` and parameters.
    Each is one number: an output with a value per stratum appears once for each, as `I[young]`.
    `over` has the lists of strata of each output as it was asked for.
    """

    structure: Structure
    series: Named
    scalars: Named
    increments: tuple[Increment, ...]
    quantities: tuple[Quantity, ...]
    over: tuple[tuple[str, Over], ...]

    def counting(self, model: Model) -> Model:
        """`model` with the counters that these outputs need, and the parameters that events set."""
        return extended(model, self.structure)

    def reads_increments(self, node: Expression) -> bool:
        """Whether an expression exists only at the output times."""
        return any(increment.name in names_in(node) for increment in self.increments)

    @property
    def needs_run(self) -> bool:
        """Whether some output comes from a run, and not from the model alone."""
        return bool(self.series) or any(q.kind in SUMMARIES for q in self.quantities)

    @functools.cached_property
    def summaries_of_counts(self) -> tuple[Quantity, ...]:
        """The summaries that are taken over the output times."""
        return tuple(q for q in self.quantities if self.reads_increments(q.of))

    @functools.cached_property
    def record(self) -> Record:
        """What these outputs need of a run of the counting model."""
        counts = self.summaries_of_counts
        needed = self.structure.needed([*dict(self.series).values(), *(q.of for q in counts)])
        needed |= {increment.counter for increment in self.increments}
        continuous = (q for q in self.quantities if q.kind in SUMMARIES and q not in counts)
        return Record(
            tuple(name for name in self.structure.compartments if name in needed),
            tuple(quantity for quantity in continuous if SUMMARIES[quantity.kind].follower),
        )


def is_rough(structure: Structure, node: Expression) -> bool:
    """Whether an expression may jump or bend."""
    ops = {part.op for part in structure.parts([node]) if isinstance(part, Apply)}
    return bool(ops & {*COMPARISONS, *ROUNDINGS, *KINKS, "%"})
