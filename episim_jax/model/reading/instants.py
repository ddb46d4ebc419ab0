"""Refuses a test such as `t == 5`, which holds for an instant and so moves no one."""

from collections.abc import Iterable

from episim_jax.expressions.tree import (
    COMPARISONS,
    ROUNDINGS,
    Apply,
    Expression,
    PythonCall,
    walk,
)
from episim_jax.model.reading.resolution import Place
from episim_jax.model.structure import Structure, Test

_CAN_BE_FLAT = {*COMPARISONS, *ROUNDINGS, "min", "max", "if", "and", "or", "not"}


def refuse_instants(structure: Structure, rates: Iterable[tuple[Expression, Place]]) -> None:
    """Fail at the first `==` or `!=` between a constant and a term that never stands still."""

    def one_moves(node: Apply | PythonCall, is_restless: Test) -> bool:
        # Two moving terms may cancel, as in `t - t % 7`.
        moving = [arg for arg in node.args if structure.varies(arg)]
        return len(moving) == 1 and is_restless(moving[0])

    def never_rests(node: Apply | PythonCall, test: Test) -> bool:
        return isinstance(node, Apply) and node.op not in _CAN_BE_FLAT and one_moves(node, test)

    tests = [
        (part, place)
        for node, place in rates
        for part in walk(node)
        if isinstance(part, Apply) and part.op in ("==", "!=")
    ]
    is_restless = structure.test_of(never_rests) if tests else bool
    for test, place in tests:
        if one_moves(test, is_restless):
            place.fail(
                f'tests the time with "{test.op}", which picks out an instant and has no effect on '
                'a rate. Give a span of time, as in "5 <= t < 6" or "floor(t) == 5".',
                test,
            )
