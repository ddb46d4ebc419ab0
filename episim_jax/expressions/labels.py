"""A label names one element of a name, as `I[young]` or `C[young,old]` does."""

from collections.abc import Iterable


def label_of(name: str, parts: Iterable[str]) -> str:
    """The label of the element of `name` at these places along its axes; `name` if it has none."""
    inside = ",".join(parts)
    return f"{name}[{inside}]" if inside else name


def split_label(label: str) -> tuple[str, tuple[str, ...]]:
    """The name in a label, and its place along each axis."""
    name, bracket, inside = label.partition("[")
    parts = inside.rstrip().removesuffix("]").split(",") if bracket else ()
    return name, tuple(part.strip() for part in parts)


def name_of(label: str) -> str:
    """The name that a label is an element of."""
    return label.partition("[")[0]
