"""Refuses a test such as `t == 5`, which holds for an instant and so moves no one."""

from collections.abc import Iterable

from episim_jax.expressions.tree import (
    COMPARISONS,
    ROUNDINGS,
    Apply,
    Element,
    Expression,
    Name,
    Time,
    walk,
)
from episim_jax.model.resolution import Place
from episim_jax.model.structure import Structure

_CAN_BE_FLAT = {*COMPARISONS, *ROUNDINGS, "min", "max", "if", "and", "or", "not"}


def refuse_instants(structure: Structure, rates: Iterable[tuple[Expression, Place]]) -> None:
    """Fail at the first `==` or `!=` between a constant and a term that never stands still."""
    restless: set[str] = set()

    def one_moves(node: Apply) -> bool:
        # Two moving terms may cancel, as in `t - t % 7`.
        moving = [arg for arg in node.args if structure.varies(arg)]
        return len(moving) == 1 and is_restless(moving[0])

    def is_restless(node: Expression) -> bool:
        if isinstance(node, Apply):
            return node.op not in _CAN_BE_FLAT and one_moves(node)
        return isinstance(node, Time) or (
            isinstance(node, Name | Element) and node.name in restless
        )

    tests = [
        (part, place)
        for node, place in rates
        for part in walk(node)
        if isinstance(part, Apply) and part.op in ("==", "!=")
    ]
    for name, node in structure.derived if tests else ():
        if is_restless(node):
            restless.add(name)
    for test, place in tests:
        if one_moves(test):
            place.fail(
                f'tests the time with "{test.op}", which picks out an instant and has no effect on '
                'a rate. Give a span of time, as in "5 <= t < 6" or "floor(t) == 5".',
                test,
            )
