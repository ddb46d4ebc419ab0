"""Reads the numbers of a model: parameter values, initial values, bounds and tables."""

import datetime
import itertools
import math
import numbers
import re
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.expressions.parser import NAME, normal_name
from episim_jax.model.axes import Shape, Table
from episim_jax.model.reading.resolution import Place, arithmetic
from episim_jax.model.structure import Note
from episim_jax.support import limits
from episim_jax.support.dates import parse_date
from episim_jax.support.errors import hint

Start = datetime.date | None
# A name in a section, what was given for it, and where that stands.
Entry = tuple[str, object, Place]
NOTE_KEYS = ("value", "about", "unit", "assumed", "bounds", "over")
TABLE_KEYS = ("times", "values", "interpolate")


def is_traced(tree: object) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def table_of(entry: object, place: Place, keys: Collection[str] | None = None) -> dict[str, Any]:
    """`entry` as a dictionary, holding none but `keys` if they are given."""
    if entry is None:
        return {}
    if not isinstance(entry, Mapping):
        place.fail(f"must be a table of name = value entries, not {entry!r:.60}.")
    if len(entry) > limits.ENTRIES:
        place.fail(f"has {len(entry):,} entries, past the limit of {limits.ENTRIES:,}.")
    for key in entry:
        if not isinstance(key, str) or (keys is not None and key not in keys):
            inner = Place(place.words, (*place.key, str(key)))
            if key == "file":
                inner.fail("names a file, as only a model file can. Pass the numbers themselves.")
            inner.fail(f'has the unknown key "{key}". {hint(key, keys or ())}')
    return dict(entry)


def named_entries(entry: object, section: str, noun: str) -> list[Entry]:
    """The entries of a section under their checked, normalised names."""
    entries: dict[str, Entry] = {}
    for given, value in table_of(entry, Place(f"[{section}]", (section,))).items():
        name, place = normal_name(given), Place(f'{noun} "{given}"', (section, given))
        if not re.fullmatch(NAME, given) or not re.fullmatch(NAME, name) or name == "not":
            place.fail('has an unusable name. Use letters, digits and "_", a letter first.')
        if name in entries:
            place.fail("is defined twice, in characters that look alike.")
        entries[name] = name, value, place
    return list(entries.values())


def text_of(entry: object, place: Place) -> str:
    """`entry`, which must be text."""
    if not isinstance(entry, str):
        place.fail(f"must be text in quotes, not {entry!r:.60}.")
    return entry


def flag_of(entry: object, place: Place) -> bool:
    """`entry`, which must be true or false."""
    if not isinstance(entry, bool):
        place.fail(f"must be true or false, not {entry!r:.60}.")
    return entry


def date_of(entry: object, place: Place) -> datetime.date:
    """A calendar day, from a date or its ISO spelling."""
    moment = parse_date(str(entry))
    if moment is None or moment.time() != datetime.time():
        place.fail(f"must be a date such as 2020-03-01, not {entry!s:.60}.")
    return moment.date()


def days_since(start: Start, moment: datetime.date, place: Place) -> float:
    """The model time of a date."""
    if start is None:
        place.fail('is a date, but the model has no "start" date to count from.')
    if not isinstance(moment, datetime.datetime):
        return float((moment - start).days)
    midnight = datetime.datetime.combine(start, datetime.time())
    return (moment.replace(tzinfo=None) - midnight).total_seconds() / 86400


def _plain(entry: object, place: Place, start: Start, depth: int = 0) -> PyTree:
    if type(entry) is float:
        return entry
    if isinstance(entry, str):
        return arithmetic(entry, place, start)
    if isinstance(entry, datetime.date):
        return days_since(start, entry, place)
    if isinstance(entry, list | tuple | range) and depth <= limits.STRATA_LISTS:
        return [_plain(item, place, start, depth + 1) for item in entry]
    numeric = isinstance(entry, numbers.Real | jax.Array) or (
        hasattr(entry, "__array__") and np.asarray(entry).dtype.kind in "iuf"
    )
    if isinstance(entry, bool) or not numeric:
        place.fail(f"must be a number, a list or a matrix of numbers, not {entry!r:.60}.")
    return entry


def floats_of(entry: object, place: Place, start: Start = None) -> np.ndarray:
    """Concrete finite numbers, from numbers, dates, arithmetic, or lists of them."""
    try:
        value = np.array(_plain(entry, place, start), dtype=float)
    except ValueError:
        place.fail("has rows of different lengths.")
    except OverflowError:
        place.fail("is too large to hold.")
    if not np.isfinite(value).all():
        place.fail(f"is {value[~np.isfinite(value)][0]}, but must be a finite number.")
    return value


def array_of(entry: object, place: Place, start: Start = None) -> Array:
    """As `floats_of`, but a JAX array, and traced values pass unchecked."""
    if not isinstance(entry, Mapping) and is_traced(entry):
        return jnp.asarray(_plain(entry, place, start), dtype=float)
    return on_device(floats_of(entry, place, start))


def on_device(value: ArrayLike) -> Array:
    """Concrete numbers as a JAX array, made without compiling anything."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(value, dtype=jnp.result_type(float)))


def spread(value: Array, shape: Shape) -> Array:
    """A number repeated to fill a shape."""
    if value.shape == shape:
        return value
    return jnp.full(shape, value) if is_traced(value) else on_device(np.full(shape, value))


def note_of(entry: Mapping[str, object], place: Place, start: Start) -> Note:
    """The description and bounds among an entry's keys."""
    bounds = None
    if (pair := entry.get("bounds")) is not None:
        inner = Place(f"a bound of {place.words}", place.key)
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            place.fail("needs its bounds as [low, high].")
        ends = [
            end if isinstance(end, float) and math.isinf(end) else floats_of(end, inner, start)
            for end in pair
        ]
        if any(np.ndim(end) for end in ends) or not ends[0] < ends[1]:
            place.fail("needs its bounds as [low, high], with low below high.")
        bounds = float(ends[0]), float(ends[1])
    return Note(
        about=text_of(entry.get("about", ""), Place(f'"about" of {place.words}', place.key)),
        unit=text_of(entry.get("unit", ""), Place(f'"unit" of {place.words}', place.key)),
        assumed=flag_of(
            entry.get("assumed", False), Place(f'"assumed" of {place.words}', place.key)
        ),
        bounds=bounds,
    )


def time_table(entry: Mapping[str, object], place: Place, start: Start) -> tuple[Table, Array]:
    """A parameter given at several times."""
    if "value" in entry or not {"times", "values"} <= entry.keys():
        place.fail('needs either "value", or both "times" and "values".')
    times = floats_of(entry["times"], Place(f"a time of {place.words}", place.key), start)
    values = array_of(entry["values"], place)
    if values.ndim > 1:
        place.fail("needs one number for each time. For strata, multiply the table by a list.")
    if times.ndim != 1 or not times.size or values.shape != times.shape:
        place.fail(f"needs one value for each time, but has {values.size} for {times.size}.")
    for earlier, later in itertools.pairwise(times):
        if later <= earlier:
            place.fail(f"needs rising times, but {later:g} follows {earlier:g}.")
    kind = entry.get("interpolate", "linear")
    if kind not in ("linear", "step"):
        place.fail(f'has interpolate = "{kind}". {hint(kind, ("linear", "step"))}')
    return Table(tuple(times.tolist()), kind), values
