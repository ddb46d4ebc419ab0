"""Puts the contents of the files that a model file names in place of their names."""

import os
import re
from pathlib import Path
from typing import Any

from episim_jax.model.axes import Lists, Strata
from episim_jax.model.reading import strata_table, values
from episim_jax.model.reading.resolution import Place
from episim_jax.support import limits
from episim_jax.support.errors import DataError, Key, warn

# A table of a model file, whose values are not yet checked.
Section = dict[str, Any]

STUDIES = ("fit", "sweep")

_FILE_KEYS = ("file", "column", "sheet", "decimal", "encoding")
_TIME_KEYS = ("time", "where", "date_order", "repeats", "weeks", "missing", "zero")


def with_files_read(sections: Section, folder: Path) -> Section:
    """The sections, changed in place: each `{ file = ... }` becomes labels, numbers or a table."""

    def table(entry: object) -> Section:
        return entry if isinstance(entry, dict) else {}

    reader = _LinkReader(folder)
    for name, entry in table(sections.get("strata")).items():
        if "file" in table(entry):
            sections["strata"][name] = reader.labels(name, entry)
    reader.lists = strata_table.lists_of(sections.get("strata"))
    compartments = table(sections.get("compartments"))
    scenarios = table(sections.get("scenarios"))
    holders: dict[Key, object] = {
        (key,): sections.get(key) for key in ("compartments", "parameters")
    }
    holders |= {("scenarios", name): changes for name, changes in scenarios.items()}
    for key, entries in holders.items():
        for name, entry in table(entries).items():
            if "file" in table(table(entry).get("value")):
                entry = {k: v for k, v in entry.items() if k != "value"} | entry["value"]
            if "file" in table(entry):
                # A file fills the lists of a compartment, and never changes them.
                over = table(compartments.get(name)).get("over", reader.lists.names)
                place = Place(f'"{name}"', (*key, name))
                table(entries)[name] = reader.entry(
                    entry, place, over if name in compartments else None
                )
    for study in STUDIES:
        if "file" in (settings := table(sections.get(study))):
            settings["file"] = str(reader.path(settings, Place(f"[{study}]", (study, "file"))))
    return sections


class _LinkReader:
    """Reads files beside one model file, and keeps count of how much they have held."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.size = folder, 0
        self.lists = Lists()

    def path(self, entry: Section, place: Place) -> Path:
        name = values.text_of(entry["file"], Place(f'"file" of {place.words}', place.key))
        name = name.replace("\\", "/")
        if re.match(r"//|\w+://", name) or "\x00" in name:
            place.fail(f'names "{name:.100}", but only a file on this computer can be read.')
        return Path(os.path.realpath(self.folder / name))

    def options(self, entry: Section, place: Place) -> tuple[Path, Section]:
        """The file, and the keys that say how to read it, checked."""
        path = self.path(entry, place)
        if os.path.isfile(path):  # noqa: PTH113 (the method of Path raises on too long a name)
            self.size += path.stat().st_size
        elif os.path.exists(path):  # noqa: PTH110
            place.fail(f'names "{entry["file"]}", which is not an ordinary file.')
        if self.size > limits.DATA_BYTES:
            place.fail(f"brings the model's files past {limits.DATA_BYTES / 1e6:g} MB, the limit.")
        options = {key: entry[key] for key in (*_FILE_KEYS[1:], *_TIME_KEYS) if key in entry}
        for key, value in options.items():
            inner = Place(f'"{key}" of {place.words}', place.key)
            if key == "where":
                values.table_of(value, inner)
            elif key not in ("missing", "zero") and (key != "sheet" or not isinstance(value, int)):
                values.text_of(value, inner)
        return path, options

    def labels(self, name: str, entry: Section) -> list[str]:
        from episim_jax.formats.models.arrays import read_labels

        place = Place(f'"{name}"', ("strata", name))
        values.table_of(entry, place, ("file", "column", "sheet", "encoding"))
        path, options = self.options(entry, place)
        try:
            return read_labels(path, name, **options)
        except DataError as error:
            place.fail(_in_keys(error))

    def entry(self, entry: Section, place: Place, over: object) -> Section | list | float:
        """A value from a file, with the note beside the file's name. `over` is its default."""
        timed = bool(entry.keys() & {"time", "interpolate"})
        timed |= "column" in entry and not self.lists.strata
        extra = (*_TIME_KEYS, "interpolate") if timed else ("transpose", "where")
        values.table_of(entry, place, (*_FILE_KEYS, *extra, *values.NOTE_KEYS[1:]))
        kept = {key: entry[key] for key in (*values.NOTE_KEYS, "interpolate") if key in entry}
        path, options = self.options(entry, place)
        try:
            if timed:
                return _time_table(path, options, place) | kept
            found = self.array(path, options, entry, place, entry.get("over", over))
        except DataError as error:
            place.fail(_in_keys(error))
        return kept | found if kept or "over" in found else found["value"]

    def array(
        self, path: Path, options: Section, entry: Section, place: Place, over: object
    ) -> Section:
        """The `value` in a file and, unless its shape says so, what it is `over`."""
        from episim_jax.formats.models.arrays import read_array
        from episim_jax.formats.models.labelled import is_long, read_labelled

        lists, flag = self.lists, Place(f'"transpose" of {place.words}', place.key)
        transpose = values.flag_of(entry.get("transpose", False), flag)
        if over is not None:
            over = lists.written(strata_table.over_of(over, lists, place.at("over"), matrix=True))
        one, *others = lists.strata or (Strata("", ()),)
        if (
            others
            or entry.keys() & {"over", "where"}
            or (one.labels and is_long(path, one, options))
        ):
            value, names = read_labelled(path, lists, over, transpose=transpose, **options)
            return {"value": value.tolist(), "over": names}
        # With one list nothing can be taken for another, so labels are optional.
        value = read_array(path, one.labels, **options)
        return {"value": (value.T if transpose else value).tolist()}


def _in_keys(message: object) -> str:
    """A reader's message with its command-line flags spelt as the keys of a model file."""
    text = re.sub(r'--where "([^=]*)=([^"]*)"', r'where = { "\1" = "\2" }', str(message))
    text = re.sub(
        r"--(date-order|decimal|repeats|weeks) (dmy|mdy|ymd|mixed|point|comma|sum|count|iso|mmwr)",
        r'--\1 = "\2"',
        text,
    )
    text = re.sub(r'--(missing|zero) "?((?<=")[^"]*|-\d*)"?', r'--\1 = "\2"', text)
    text = re.sub(r"(?<= )--([a-z-]+)", lambda flag: flag[1].replace("-", "_"), text)
    return f"reads {text}" if isinstance(message, DataError) else text


def _time_table(path: Path, options: Section, place: Place) -> Section:
    from episim_jax.formats.cases import read_cases
    from episim_jax.formats.cases.checks import is_oddity

    frame = read_cases(path, options.pop("column", None), **options)
    if frame.shape[1] > 1:
        place.fail(f'reads a file with several series. Name one: column = "{frame.columns[0]}".')
    for note in frame.attrs["warnings"]:
        if not is_oddity(note):
            warn(f"{place.words}: {_in_keys(note)}")
    series = frame.iloc[:, 0].dropna()
    times = series.index.to_pydatetime() if "dates" in frame.attrs else series.index
    return {"times": times.tolist(), "values": series.tolist()}
