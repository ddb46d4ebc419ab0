import re

import pytest

import episim_jax as epi
from episim_jax.expressions.typesetting import Typesetter
from episim_jax.reports.formulas import equation_lines
from episim_jax.reports.wording import Limit, number, percent


@pytest.mark.parametrize(
    ("rate", "shown"),
    [
        ("a - (b - x)", "a−(b−x)"),
        ("-(a + b) * x", "−(a+b)x"),
        ("a * -x", "a(−x)"),
        ("(a * b)^2", "(ab)2"),
        ("(-a)^b", "(−a)b"),
        ("x * 2", "x·2"),
        ("(a if t < b else b) * x", "(aift&lt;belseb)x"),
    ],
)
def test_brackets_keep_the_meaning_of_a_formula(rate, shown):
    model = epi.Model(compartments={"x": 1}, parameters={"a": 1, "b": 2}, equations={"x": rate})
    ((_, terms),) = equation_lines(model.structure)
    assert re.sub("<[^>]*>", "", "".join(term.mathml for term in terms)) == shown


@pytest.mark.parametrize(
    ("rate", "parts"),
    [
        ("L if t < 1 else L if t < 2 else x", ["L if t<1 else ", "L if t<2 else x"]),
        ("L * (x - L) * (x if t < 1 else 0)", ["L", "(x", " − L)", "(x if t<1 else 0)"]),
    ],
)
def test_a_formula_too_long_for_a_line_can_break(rate, parts):
    name = "a_name_as_long_as_those_in_sbml"
    equations = {"x": rate.replace("L", name)}
    model = epi.Model(compartments={"x": 1}, parameters={name: 1}, equations=equations)
    ((_, terms),) = equation_lines(model.structure)
    assert [term.text.replace(name, "L") for term in terms] == parts


def test_two_names_are_never_set_alike():
    names = ["beta1", "beta_1", "beta", "β", "gamma_a"]
    shown = [Typesetter(names).name(name).text for name in names]
    assert len(set(shown)) == len(names)
    assert shown[-1] == "γa"


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.25, "0.25"), (12345.6, "12,346"), (-1.5e-7, "−1.5×10⁻⁷"), (1e-5, "10⁻⁵"), (-0.0, "0")],
)
def test_numbers_read_as_in_print(value, text):
    assert number(value) == text


def test_a_share_short_of_the_whole_is_not_called_100_percent():
    assert percent(0.9996) == "99.96%"


@pytest.mark.parametrize(
    ("rate", "latex"),
    [
        ("-2 * a * x / 3", r"-\frac{2\,a\,x}{3}"),
        ("(a + x)^-a", r"\frac{1}{\left(a + x\right)^{a}}"),
        ("0.05 * x^(1/3)", r"0.05\,x^{\frac{1}{3}}"),
        ("b1 - b_1", r"\mathrm{b1} - \mathrm{b\_1}"),
    ],
)
def test_latex_is_exact_and_keeps_names_apart(rate, latex):
    parameters = {"a": 1, "b1": 1, "b_1": 2}
    model = epi.Model(compartments={"x": 1}, parameters=parameters, equations={"x": rate})
    assert f"&= {latex}\n" in epi.closed_forms(model).latex()


@pytest.mark.parametrize(
    ("value", "start", "text"),
    [
        (2 / 3, 1, "0.666"),
        (1 / 3, 0, "0.334"),
        (0.75 + 1e-14, 0, "0.75"),
        (0.99962, 0.5, "0.9997"),
        (0.30004, 0.3, "0.30004"),
        (12345.1, 0, "12,346"),
        (-1 / 3, 0, "−0.334"),
    ],
)
def test_a_threshold_is_rounded_away_from_the_present_value(value, start, text):
    assert number(Limit(value, start), 3) == text
