"""Flows, and what they add up to in each compartment."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from episim_jax.expressions.tree import Expression

Amount = TypeVar("Amount")


@dataclass(frozen=True)
class Flow:
    """People moving at `rate`. A flow with several sources is one `Flow` for each, of one name.

    `per_capita` is kept where the user gave it; `rate` is then that times the source.
    `infection` is the user's override, or None. Only as it was written can a flow have
    `stages`, or an end that is a label such as `S[young]`.
    """

    name: str
    source: str | None
    target: str | None
    rate: Expression
    per_capita: Expression | None = None
    infection: bool | None = None
    stages: int = 1

    @property
    def ends(self) -> tuple[tuple[str, int], ...]:
        """The compartments that it touches: the source with -1, and the target with 1."""
        ends = ((self.source, -1), (self.target, 1))
        return tuple((name, sign) for name, sign in ends if name is not None)


def signed_flows(flows: Iterable[Flow]) -> dict[str, list[tuple[int, Flow]]]:
    """For each compartment that a flow touches, its inflows with 1 and its outflows with -1."""
    touching: dict[str, list[tuple[int, Flow]]] = {}
    for flow in flows:
        for name, sign in flow.ends:
            touching.setdefault(name, []).append((sign, flow))
    return touching


def net_flows(flows: Iterable[Flow], rate_of: Callable[[Flow], Amount]) -> dict[str, Amount]:
    """Inflows less outflows of each compartment that a flow touches, in any algebra."""
    net: dict = {}
    for flow in flows:
        rate = rate_of(flow)
        for name, sign in flow.ends:
            signed = rate if sign > 0 else -rate  # type: ignore[operator]
            net[name] = net[name] + signed if name in net else signed
    return net
