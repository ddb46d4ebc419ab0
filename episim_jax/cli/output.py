"""Tables and JSON on standard output, notes on standard error."""

import contextlib
import json
import math
import shutil
import sys
import textwrap
from collections.abc import Iterator, Mapping
from typing import TextIO

from episim_jax.support.errors import DataError
from episim_jax.support.escaping import printable
from episim_jax.support.tables import cell as cell


def jsonable(value: object) -> object:
    """Plain JSON data: arrays become lists, a complex number `[re, im]`, and NaN null."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, complex):
        return jsonable([value.real, value.imag])
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.isoformat() if hasattr(value, "isoformat") else value


def print_json(content: Mapping[str, object]) -> None:
    """Print one JSON object."""
    print(json.dumps(jsonable(content), allow_nan=False))


def print_paragraph(*lines: str, bullet: str = "") -> None:
    """Print each line wrapped to the terminal, then a blank one."""
    width = min(shutil.get_terminal_size((110, 24)).columns, 110)
    wrapper = textwrap.TextWrapper(
        width, bullet, " " * len(bullet), break_on_hyphens=False, break_long_words=False
    )
    print(*(wrapper.fill(printable(line)) for line in lines), "", sep="\n")


def note(text: str) -> None:
    """Tell the user something that is not the result, if standard error can still take it."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(text, file=sys.stderr)


class CheckedOutput:
    """Standard output on which a full disk or a closed pipe is a `DataError`.

    As an `OSError`, Typer and Rich would catch a closed pipe and exit in silence.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        """As a file's."""
        with self._checked() as stream:
            return stream.write(text)

    def flush(self) -> None:
        """As a file's."""
        if self._stream is not None:
            with self._checked() as stream:
                stream.flush()

    @contextlib.contextmanager
    def _checked(self) -> Iterator[TextIO]:
        try:
            if self._stream is None:
                raise OSError("it is closed")
            yield self._stream
        except OSError as error:
            raise DataError(
                f"standard output cannot be written: {error.strerror or error}. What it holds is "
                "incomplete."
            ) from None
