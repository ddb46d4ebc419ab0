import math

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import episim_jax as epi
from episim_jax.expressions.parser import parse
from episim_jax.expressions.printing import unparse
from episim_jax.model.dynamics import Dynamics
from episim_jax.support import limits
from tests.builders import sir

SEEDED = settings(
    derandomize=True, deadline=None, database=None, max_examples=150, phases=[Phase.generate]
)


def value(text, t=0.0, **parameters):
    model = sir(parameters=parameters, derived={"x": text})
    dynamics = Dynamics(model, np)
    return float(dynamics.scope(t, dynamics.initial_state()).values["x"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 + 3 * 4", 14),
        ("8 / 4 / 2", 1),
        ("8 - 4 - 2", 2),
        ("-2^2", -4),
        ("2**3**2", 512),
        ("2^-1 * 4", 2),
        ("-7 % 3", 2),
        ("1 < 2 < 2", 0),
        ("5 if not 1 > 2 and 1 else 6", 5),
        ("1 if 0 else 2 if 0 else 3", 3),
        ("min(3, 1, 2) + max(1, 2) + sum(1, 2)", 6),
        ("1_000 * 1e-3", 1),
        ("cos(pi) + log(exp(2))", 1),
        ("6 × 2 · 3 ÷ 4 − 1e−1 + (2 ≥ 1)", 9.9),
    ],
)
def test_arithmetic_has_its_usual_meaning(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["lambda", "is", "pi", "E", "exp", "t", "if", "neg", "β", "ℓ"])
def test_the_users_names_win(name):
    assert value(f"2 * {name} + exp(0)", **{name: 4}) == 9


def test_look_alike_letters_are_one_name():
    assert value("\u00b5", **{"\u03bc": 2}) == 2


@pytest.mark.parametrize(
    ("text", "message", "marked"),
    [
        ("bta * S", 'Did you mean "beta"', "bta"),
        ("beta S", 'Write "*" for each product', "S"),
        ("beta(S + I)", "For a product", "beta"),
        ("ln(S)", 'Did you mean "log"', "ln"),
        ("S²", "Write powers", "²"),
        ("S * “I”", "left double quotation mark", "“"),
        ("S.real", "full stop", "."),
        ("__import__(S)", "not a function", "__import__"),
        ("1e999", "too large", "1e999"),
        ("t < 2020-03-01", 'no "start" date', "2020-03-01"),
        ("pi * S", "not defined", "pi"),
        ("beta @ S", "single number", "@"),
    ],
)
def test_an_error_points_at_its_cause(text, message, marked):
    with pytest.raises(epi.ModelError) as caught:
        value(text)
    assert message in caught.value.cause
    assert text[slice(*caught.value.span)] == marked


def test_a_forgotten_rate_named_pi_is_not_the_circle_constant():
    with pytest.raises(epi.ModelError, match='"pi", which is not defined'):
        sir(flows={"doses": {"from": "S", "to": "R", "per_capita": "pi"}})


@pytest.mark.parametrize(
    "text",
    [
        "(" * 10_000 + "1" + ")" * 10_000,
        "-" * 10_000 + "1",
        "2" + "^2" * 10_000,
        "S" + "*S" * 10_000,
        "1" + " if 1 else 1" * 3_000,
        "exp(" * 5_000 + "1" + ")" * 5_000,
        "1+" * limits.EXPRESSION_LENGTH + "1",
    ],
    ids=lambda text: text[:8],
)
def test_an_expression_past_a_limit_is_refused(text):
    with pytest.raises(epi.ModelError, match="limit"):
        value(text)


def test_a_long_sum_is_not_deep():
    assert value("+".join(["1"] * 5_000)) == 5_000


def test_a_tower_of_powers_is_refused():
    with pytest.raises(epi.ModelError, match="not a finite number"):
        sir(parameters={"beta": "9**9**9"})


def test_names_that_double_at_each_level_are_never_written_out():
    derived = {f"x{k + 1}": f"x{k} + x{k}" for k in reversed(range(200))} | {"x0": "t + I"}
    model = sir(derived=derived, flows={"in": {"to": "R", "rate": "x200 * (x200 == 0) + x200"}})
    dynamics = Dynamics(model, np)
    assert dynamics.derivative(0.0, dynamics.initial_state())[2] == 2.0**200


def joined(parts):
    signs = ["+", "-", "*", "/", "**", "%", "<", "==", "and", "or"]
    return st.one_of(
        st.builds("{} {} {}".format, parts, st.sampled_from(signs), parts),
        st.builds("({} if ({}) else {})".format, parts, parts, parts),
        st.builds("max({}, {})".format, parts, parts),
        *(st.builds(form.format, parts) for form in ("({})", "-{}", "(not {})")),
    )


@SEEDED
@given(st.recursive(st.sampled_from(["a", "b", "2.0", "0.5"]), joined, max_leaves=8))
def test_valid_text_means_what_python_means_and_prints_back(text):
    try:
        tree = parse(text, "x")
    except epi.ModelError as error:
        assert "chains" in error.cause
        return
    assert parse(unparse(tree), "x") == tree
    try:
        expected = eval(text, {"a": 1.5, "b": 3.0})
    except (ArithmeticError, TypeError):
        return
    # Python's `and` and `or` give an operand, where ours give 0 or 1.
    if "and" not in text and "or" not in text and isinstance(expected, float):
        with np.errstate(all="ignore"):
            found = value(text, a=1.5, b=3.0)
        assert math.isnan(found) or found == pytest.approx(expected)


TOKENS = "S I t beta pi N x 1 0 1e308 .5 2020-03-01 + - * / ^ @ % ( ) , [a] < == if else not and"


@SEEDED
@given(st.text(max_size=20) | st.lists(st.sampled_from([*TOKENS.split(), "sum("])).map(" ".join))
def test_any_text_gives_a_model_or_an_error_that_points_into_it(text):
    try:
        model = sir(flows={"in": {"to": "S", "rate": text}})
    except epi.ModelError as error:
        assert str(error).startswith('flow "in"')
        assert 0 <= error.span[0] <= len(text)
    else:
        with np.errstate(all="ignore"):
            assert Dynamics(model, np).derivative(1.0, np.ones(3)).shape == (3,)
