"""Events: moments at which compartments or parameters get new values."""

from dataclasses import dataclass

from episim_jax.expressions.tree import Expression


@dataclass(frozen=True)
class Event:
    """Fires `at` some times, repeated `every` so often `until` a time, or `when` a test turns true.

    A test that is true from the first moment fires only `at_start`. `written` has each label that
    it sets with its value, and `assignments` the same for whole compartments and parameters.
    """

    name: str
    written: tuple[tuple[str, Expression], ...]
    assignments: tuple[tuple[str, Expression], ...]
    at: tuple[Expression, ...] = ()
    every: Expression | None = None
    until: Expression | None = None
    when: Expression | None = None
    once: bool = False
    at_start: bool = False

    @property
    def timing(self) -> tuple[Expression, ...]:
        """The expressions of parameters that give its times."""
        return (*self.at, *(node for node in (self.every, self.until) if node is not None))

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything that it reads."""
        values = (value for _, value in self.assignments)
        return (*self.timing, *([] if self.when is None else [self.when]), *values)
