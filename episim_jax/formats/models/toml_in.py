"""TOML text to tables, with errors that show the user's own line."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from episim_jax.support.errors import Key, ModelError, underline

_DEPTH = 12
_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
# tomllib takes time and memory as the square of the number of parts in a dotted key.
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+{_PART}[ \t]*+){{50}}")
_DOTTED = rf"{_PART}(?:[ \t]*+\.[ \t]*+{_PART})*+"
_HEADER = re.compile(rf"\[\[?\s*+({_DOTTED})\s*+\]\]?\s*+(?:#|$)")
_ENTRY = re.compile(rf"({_DOTTED})\s*+=")
_CURLY = "“”„‟‘’‚«»″′"
_TYPESET = {
    **dict.fromkeys(_CURLY, 'Use straight quotes, ".'),
    **dict.fromkeys("−–—‐‑", 'Use the plain minus sign, "-".'),
    **dict.fromkeys("×·⋅÷", "Put arithmetic in quotes."),
}
_VERBATIM = re.compile(r"\"(?:[^\"\\]|\\.)*+\"|'[^']*+'|#.*")


def _character(line: str, at: int) -> tuple[int, str] | None:
    """A typeset or invisible character that is to blame for an error at column `at`."""
    masked = _VERBATIM.sub(lambda match: " " * len(match[0]), line[:2000])
    suspects = [k for k, c in enumerate(masked[: at + 1]) if c in _CURLY]
    exponent = [at + 1] if line[at : at + 1] in ("e", "E") else []
    for k in [*suspects[:1], at, *exponent]:
        character = line[k : k + 1]
        if character in _TYPESET or not (character.isprintable() or character == "\t"):
            advice = _TYPESET.get(character, "Remove it, or type a space.")
            name = unicodedata.name(character, f"U+{ord(character):04X}").lower()
            return (
                k,
                f"has the character {character!r} ({name}), which TOML does not take. {advice}",
            )
    return None


def _advice(reason: str, line: str, at: int) -> str:
    if line.startswith("```"):
        return "Remove this code fence."
    if reason.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        return "This name is defined twice. Remove one."
    if "Illegal character" in reason or "Unterminated" in reason:
        return "Close the quotes."
    if "'\\'" in reason or "hex value" in reason:
        return 'Write "/" in a path, in place of a backslash.'
    if re.match(r"\d,\d", line[max(at - 1, 0) :]) and reason.startswith("Expected newline"):
        return "Write a decimal point."
    if "=" not in line[:at] and not line[at : at + 1].isascii():
        return 'Put a name with letters outside A to Z in quotes, as in "β" = 0.3.'
    if "inline table" in reason and at >= len(line.rstrip()):
        return "Close the braces on the same line."
    if "=" in line[:at]:
        return 'Names and arithmetic go in quotes, as in "1/5.2", and commas between entries.'
    return "Each line is name = value, or a [heading]. Check the brackets just above it too."


def _syntax_error(error: tomllib.TOMLDecodeError, text: str, path: Path) -> ModelError:
    reason, _, position = str(error).rpartition(" (at ")
    lines = text.split("\n")
    if numbers := re.findall(r"\d+", position):
        number, at = int(numbers[0]), int(numbers[1]) - 1
    else:
        number = text.rstrip().count("\n") + 1
        at = len(lines[number - 1])
    line = lines[number - 1]
    plain = f"is not valid TOML ({reason[:1].lower()}{reason[1:100]}). {_advice(reason, line, at)}"
    at, cause = _character(line, at) or (at, plain)
    return ModelError(f"{path}, line {number}: {cause}", (), line, (at, at + 1))


def _check_sizes(value: object, key: Key, depth: int = 0) -> None:
    if depth > _DEPTH:
        raise ModelError(f"nests lists or tables deeper than the limit of {_DEPTH}.", key)
    if isinstance(value, dict):
        for name, inner in value.items():
            _check_sizes(inner, (*key, name), depth + 1)
    elif isinstance(value, list):
        for inner in value:
            _check_sizes(inner, key, depth + 1)
    elif isinstance(value, int) and value.bit_length() > 1023:
        raise ModelError("has a number too large to hold.", key)


def tables(text: str, path: Path) -> dict[str, Any]:
    """The tables of TOML text whose lines end in LF."""
    if _LONG_KEY.search(text):
        raise ModelError(f"{path}: nests tables deeper than the limit of {_DEPTH}.")
    try:
        found = tomllib.loads(text)
        _check_sizes(found, ())
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(error, text, path) from None
    except ModelError as error:
        raise located(error, text, path) from None
    except RecursionError:
        raise ModelError(f"{path}: nests lists or tables past the limit of {_DEPTH}.") from None
    except ValueError:
        raise ModelError(f"{path}: has a number too large to hold.") from None
    return found


def located(error: ModelError, text: str, path: Path) -> ModelError:
    """The error with the file's name, and the user's own line in place of the expression."""
    lines = text.split("\n")
    number = _line_of(error.key, lines)
    if number is None:
        return ModelError(f"{path}: {error.cause}", error.key, error.text, error.span)
    cause, line = f"{path}, line {number + 1}: {error.cause}", lines[number].strip()
    if not error.text:
        return ModelError(f"{cause}\n{underline(line, (0, 0)).splitlines()[0]}", error.key)
    quoted = max(line.rfind(f"{quote}{error.text}{quote}") for quote in "\"'")
    if quoted < 0:
        return ModelError(cause, error.key, error.text, error.span)
    first, last = (quoted + 1 + end for end in error.span)
    return ModelError(cause, error.key, line, (first, last))


def _line_of(key: Key, lines: list[str]) -> int | None:
    """The line that defines the longest leading part of `key`. `tomllib` keeps no positions."""

    def parts(dotted: str) -> Key:
        return tuple(part.strip("\"'") for part in re.findall(_PART, dotted))

    table: Key = ()
    best, length = None, 0
    for number, line in enumerate(line.strip() for line in lines):
        if header := _HEADER.match(line):
            found = table = parts(header[1])
        elif entry := _ENTRY.match(line):
            found = table + parts(entry[1])
        else:
            continue
        shared = min(len(found), len(key))
        if found[:shared] == key[:shared] and shared > length:
            best, length = number, shared
    return best
