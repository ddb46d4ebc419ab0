"""Reads text files however they were saved, and writes files whole or not at all."""

import codecs
import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from episim_jax.model.errors import DataError, EpisimError, hint

FilePath = str | os.PathLike[str]


def read_bytes(path: FilePath, limit: int, error: type[EpisimError] = DataError) -> bytes:
    """The content of a file of at most `limit` bytes."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        siblings = [other.name for other in path.parent.glob("*")] if path.parent.is_dir() else []
        advice = hint(path.name, siblings)
        advice = advice if advice.startswith("Did") else "Check the path."
        raise error(f"{path}: there is no such file. {advice}") from None
    except (OSError, ValueError) as cause:
        raise error(f"{path}: cannot be read: {getattr(cause, 'strerror', cause)}.") from None
    if len(content) > limit:
        raise error(f"{path}: is larger than the limit of {limit / 1e6:g} MB.")
    return content


def marked_encoding(content: bytes) -> str | None:
    """The Unicode encoding that a file announces, by a byte-order mark or by its zero bytes."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if content.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    head = content[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


@contextlib.contextmanager
def written_whole(path: FilePath) -> Iterator[Path]:
    """A scratch path to write to, which replaces `path` only if the block ends without error."""
    path = Path(path)
    try:
        if path.exists() and not path.is_file() and not path.is_dir():
            yield path  # A pipe or a device, which must not be replaced.
            return
        target = path.resolve()
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".episim-") as folder:
            scratch = Path(folder, path.name)
            yield scratch
            scratch.replace(target)
    except OSError as error:
        raise DataError(f"{path}: cannot be written: {error.strerror or error}.") from None
