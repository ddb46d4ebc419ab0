import os
import warnings
from pathlib import Path

import equinox as eqx
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import episim_jax as epi
from episim_jax.formats.models.model_file import from_toml, to_toml
from episim_jax.formats.models.toml_in import tables
from episim_jax.formats.models.toml_out import toml_text
from episim_jax.support import limits
from episim_jax.support.files import written_whole
from tests.builders import sir

SEEDED = settings(
    derandomize=True, deadline=None, database=None, max_examples=120, phases=[Phase.generate]
)
FULL = Path(__file__).parents[1] / "version1" / "model.toml"
TEXT = """name = "Grippe à l'école"
[strata]
age = ["a", "b"]
[compartments]
S = 99
I = 1
[parameters]
C = [
  [1, 2],
  [2, 1]
]
beta = 0.3
[flows]
infection = { from = "S", to = "I", rate = "beta · S * I" }
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_any_unicode_file_gives_the_same_model(encoding, newline, tmp_path):
    (tmp_path / "m.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert eqx.tree_equal(epi.load(tmp_path / "m.toml"), from_toml(TEXT))


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "m.toml").write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(epi.EpisimWarning, match="read as cp1252"):
        assert eqx.tree_equal(epi.load(tmp_path / "m.toml"), from_toml(TEXT))


@pytest.mark.parametrize(
    ("old", "new", "line", "marked", "message"),
    [
        ("0.3", "−0.3", 12, "−", "plain minus sign"),
        ("0.3", "3e−1", 12, "−", "plain minus sign"),
        ("0.3", "“1/3”", 12, "“", "straight quotes"),
        ("0.3", '"1/3”', 12, "”", "straight quotes"),
        ("= 0.3", "=\u00a00.3", 12, "\u00a0", "no-break space"),
        ("0.3", "0,3", 12, ",", "decimal point"),
        ("0.3", "1/3", 12, "/", "go in quotes"),
        ("beta =", "β =", 12, "β", "in quotes"),
        ("0.3", '"1/3 +"', 12, '"', "ends where"),
        ('"beta ·', '"bta ·', 14, "bta", 'Did you mean "beta"'),
    ],
)
def test_an_error_shows_the_line_and_marks_the_character(old, new, line, marked, message):
    with pytest.raises(epi.ModelError) as caught:
        from_toml(TEXT.replace(old, new, 1), Path("m.toml"))
    cause, shown, carets = str(caught.value).split("\n")
    assert cause.startswith(f"m.toml, line {line}: ")
    assert message in cause
    assert shown[carets.index("^") : len(carets)] == marked.replace("\u00a0", " ")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "infection = 3", "line 15.*defined twice"),
        (TEXT + "[paramters]", 'line 15.*Did you mean "parameters"'),
        (TEXT + "[scenarios.x]\nbeta = true", "line 16.*must be a number"),
        ("format = 2\n" + TEXT, "line 1.*Upgrade"),
        ("", "no compartments"),
        ('name = """', "line 1.*Close the quotes"),
        ("name = " + "[" * 100_000, "limit"),
        ("name = " + "[" * 100 + "]" * 100, "limit"),
        ("a." * 100_000 + "a = 1", "limit"),
        ("days = " + "9" * 10_000, "too large"),
        ("name = 0x" + "f" * 10_000, "too large"),
    ],
    ids=range(11),
)
def test_a_faulty_file_is_explained(text, message):
    with pytest.raises(epi.ModelError, match=message):
        from_toml(text)


def test_a_file_past_the_limit_is_refused(tmp_path):
    (tmp_path / "m.toml").touch()
    os.truncate(tmp_path / "m.toml", limits.FILE_BYTES + 1)
    with pytest.raises(epi.ModelError, match="larger than the limit"):
        epi.load(tmp_path / "m.toml")


def test_a_value_moved_past_its_bounds_reads_back_equal():
    model = sir(parameters={"beta": {"value": 0.3, "bounds": [0, 1]}}).replace(beta=2)
    with pytest.warns(epi.EpisimWarning, match="outside its bounds"):
        assert eqx.tree_equal(from_toml(to_toml(model)), model)


@settings(SEEDED, max_examples=40)
@given(st.text(), st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False))
def test_any_text_and_number_reads_back_equal(text, number):
    model = sir(
        name=text,
        parameters={"x": {"value": number, "about": text}},
        order={"R": 0.5, "S": 0.5, "I": 0.5},
        scenarios={text: {"x": number, "I": 2.0}},
        fit={"origin": None, "data": {text: [number, 1]}},
    )
    assert eqx.tree_equal(from_toml(to_toml(model)), model)


def test_python_rates_are_not_dropped_from_a_file(tmp_path):
    with pytest.raises(epi.ModelError, match="Python rates"):
        epi.save(sir(derived={"x": lambda t: t}), tmp_path / "m.toml")
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), written_whole(tmp_path / "a") as scratch:
        scratch.write_text("new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def check_model_or_error(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epi.EpisimWarning)
        try:
            model = from_toml(text, FULL)
            scenarios = [model.scenario(name) for name in model.scenarios]
        except epi.EpisimError as error:
            assert str(error)
        else:
            assert eqx.tree_equal(from_toml(to_toml(scenarios[-1]), FULL), scenarios[-1])


@SEEDED
@given(st.integers(0, len(TEXT)), st.integers(0, 12), st.text(max_size=4))
def test_any_edit_of_the_text_gives_a_model_or_an_error(at, cut, typed):
    check_model_or_error(TEXT[:at] + typed + TEXT[at + cut :])


def slots(value):
    keys = value if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from slots(value[key])


WORDS = "S I C t order value file times values bounds from to rate column time I[old] people.csv"
NAMES = st.sampled_from([*WORDS.split(), "", "1/0", "-1"])
ANYTHING = st.recursive(
    NAMES | st.booleans() | st.integers() | st.floats() | st.dates() | st.datetimes() | st.times(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(NAMES, inner, max_size=2),
    max_leaves=4,
)


@SEEDED
@given(st.sampled_from([FULL, FULL.with_name("equations.toml")]), st.data())
def test_any_value_at_any_key_gives_a_model_or_an_error(path, data):
    sections = tables(path.read_text(encoding="utf-8"), path)
    places = list(slots(sections))
    holder, key = places[data.draw(st.integers(0, len(places) - 1))]
    key = data.draw(st.just(key) | NAMES) if isinstance(holder, dict) else key
    holder[key] = data.draw(ANYTHING)
    check_model_or_error(toml_text(sections))
