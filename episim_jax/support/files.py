"""Reads text files however they were saved, and writes files whole or not at all."""

import codecs
import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from episim_jax.support.errors import DataError, EpisimError, hint

FilePath = str | os.PathLike[str]

_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "cp850", "mac_roman"),
)


def read_bytes(path: FilePath, limit: int, error: type[EpisimError] = DataError) -> bytes:
    """The content of a file of at most `limit` bytes."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        siblings = [other.name for other in islice(path.parent.glob("*"), 10_000)]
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


def _code_page(content: bytes, expected: Iterable[str]) -> tuple[str, bool]:
    """The likeliest legacy encoding, and whether no name in `expected` confirms it."""
    sample = b"\n".join(line for line in content.splitlines() if not line.isascii())[:1_000_000]
    names = [name.casefold().strip() for name in expected if not name.isascii()]
    for page in _CODE_PAGES if names else ():
        text = sample.decode(page, "replace").casefold()
        if all(name in text for name in names):
            return page, False
    from charset_normalizer import from_bytes

    # On a few accented letters detection is a lottery, which the commonest page should win.
    western = sample.decode("cp1252", "replace")
    if not re.search(r"[^\x00-\x7f]{3}|\ufffd|[a-z][†‡ˆ‰„”‚ƒ¹³][a-z]", western):
        return "cp1252", True
    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return (best.encoding if best else "cp1252"), True


def decoded(
    content: bytes,
    source: str,
    encoding: str | None = None,
    expected: Iterable[str] = (),
    error: type[EpisimError] = DataError,
) -> tuple[str, str, bool]:
    """The text of a file, its encoding, and whether that is a guess, as the file is not UTF-8."""
    known = marked_encoding(content) or encoding
    try:
        return content.decode(known or "utf-8"), known or "utf-8", False
    except (UnicodeError, LookupError) as cause:
        if known:
            before = content[: getattr(cause, "start", 0)].count(b"\n")
            raise error(
                f"{source}, line {before + 1}: is not valid {known}. Save the file again as UTF-8."
            ) from None
    mended = content.decode("utf-8", "replace")
    foreign = len(mended) - len(mended.encode("ascii", "ignore"))
    # UTF-8 with a stray byte. Text in a code page has far more faults, and has them in runs.
    in_runs = re.search(r"[^\x00-\x7f]\ufffd|\ufffd[^\x00-\x7f]", mended)
    if 2 * mended.count("\ufffd") <= foreign and not in_runs:
        return mended, "utf-8", True
    page, guessed = _code_page(content, expected)
    return content.decode(page, "replace"), page, guessed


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
            if target.is_file():
                shutil.copymode(target, scratch)
            scratch.replace(target)
    except OSError as error:
        raise DataError(f"{path}: cannot be written: {error.strerror or error}.") from None
