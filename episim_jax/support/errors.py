"""The errors and warnings of the package, and the phrases their messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType

Key = tuple[str, ...]
Span = tuple[int, int]


class EpisimError(Exception):
    """Base of every error that the package raises on purpose."""


class ModelError(EpisimError):
    """A model, or a request made of one, is not valid.

    `key` is the path to the entry at fault and `span` the characters of the expression `text`
    at fault, so that a file reader can show the user's own line.
    """

    def __init__(self, cause: str, key: Key = (), text: str = "", span: Span = (0, 0)) -> None:
        super().__init__(cause, key, text, span)
        self.cause, self.key, self.text, self.span = cause, key, text, span

    def __str__(self) -> str:
        return f"{self.cause}\n{underline(self.text, self.span)}" if self.text else self.cause


class DataError(EpisimError):
    """A data file or a store cannot be read or written as asked."""


class SolveError(EpisimError):
    """A numerical method failed on valid input."""


class EpisimWarning(UserWarning):
    """A result stands, but with a caveat."""


def warn(message: str) -> None:
    """Issue an `EpisimWarning` that points at the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("episim_jax", "equinox")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, EpisimWarning, stacklevel=level)


def underline(line: str, span: Span) -> str:
    """`line`, cut to a readable width around `span`, with carets beneath that span."""
    first = max(0, span[0] - 90)
    shown = "".join(c if c.isprintable() else " " for c in line[first : span[0] + 90])
    carets = "^" * max(1, min(span[1] - span[0], 90))
    return f"  {shown}\n  {' ' * (span[0] - first)}{carets}"


def listed(names: Iterable[object], most: int = 30) -> str:
    """Names joined for a message."""
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")


def hint(name: object, known: Iterable[object]) -> str:
    """A sentence naming the nearest known spelling, or all the choices if none is near."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in reversed(choices)}
    near = difflib.get_close_matches(str(name).casefold()[:100], folded, n=1)
    if near:
        return f'Did you mean "{folded[near[0]]}"?'
    return f"Choose from: {listed(choices)}." if choices else "There are none."


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise EpisimError(
            f'This needs "{module}", which comes with the "{extra}" extra. Install it from '
            f'your clone of episim-jax with: pip install ".[{extra}]"'
        ) from error
