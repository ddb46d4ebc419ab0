import math

import numpy as np
import pytest

import episim_jax as epi
from episim_jax.model.dynamics import Dynamics
from tests.formats.sbml import documents as d

TIMES = np.linspace(0, 4, 10)
CHAIN = (d.fixed("k", 0.7), d.reaction("r", "A -> B", "k * A"))
PAIR = (d.species("A", 3), d.species("B", 1))

SEMANTICS = {
    "amounts beside concentrations": (
        d.compartment(size=2.5),
        d.species("A", initialConcentration=3, hasOnlySubstanceUnits=True),
        d.species("B", 1),
        *CHAIN,
    ),
    "two compartments": (
        d.compartment(size=2),
        d.compartment("far", 0.3),
        d.species("A", initialConcentration=3),
        d.species("B", 1, compartment="far"),
        *CHAIN,
    ),
    "a compartment that grows": (
        d.compartment(size=2, constant=False),
        d.rate_rule("c", "0.3 * c"),
        d.species("A", initialConcentration=3),
        d.species("B", 1),
        d.species("held", initialConcentration=2, boundaryCondition=True),
        d.species("ruled", 4),
        d.rate_rule("ruled", "-held"),
        *CHAIN,
    ),
    "a compartment that follows a rule": (
        d.compartment(constant=False),
        d.rule("c", "2 + sin(time)"),
        d.initial("A", "k + c"),
        *PAIR,
        *CHAIN,
    ),
    "stoichiometry and local parameters": (
        d.compartment(size=2),
        *PAIR,
        d.species("C", 0),
        d.fixed("k", 100),
        d.reaction("r", "2 A + B -> 3.5 B + C", "k * A * B", k=0.2),
        d.reaction("s", "C -> 2 A", "k * C + r / 10", k=0.4),
    ),
    "a stoichiometry that changes": (
        d.compartment(),
        *PAIR,
        d.reaction("r", "m A -> n B", "A / 2"),
        d.initial("m", "2"),
        d.rule("n", "1 + time"),
    ),
    "a conversion factor": (
        d.compartment(size=2),
        d.species("A", 3, conversionFactor="f"),
        d.species("B", 1),
        d.fixed("f", 3),
        *CHAIN,
    ),
    "constants that start from the state": (
        d.compartment(),
        *PAIR,
        *CHAIN,
        d.parameter("total"),
        d.rule("total", "A * B + time"),
        d.fixed("first", 0),
        d.initial("first", "total + r"),
        d.initial("B", "2 * A"),
    ),
    "rateOf": (d.compartment(size=2), *PAIR, *CHAIN, d.parameter("v"), d.rule("v", "rateOf(A)")),
    "nested functions whose arguments hide ids": (
        d.function("f", "lambda(A, k, A - 2 * k)"),
        d.function("g", "lambda(k, A, f(k, A) * f(A, k))"),
        d.parameter("A", 1),
        d.fixed("k", 0.2),
        d.rate_rule("A", "g(A, k)"),
    ),
    "nothing to integrate": (d.parameter("p"), d.rule("p", "time^2")),
    "ids that are words of expressions": (
        *(d.fixed(name, 0.5) for name in ("t", "exp", "if", "else", "lambda", "r0")),
        d.parameter("x", 1),
        d.rate_rule("x", "piecewise(t * exp(-exp), x < if + 1, else * r0)"),
    ),
}


@pytest.mark.parametrize("parts", SEMANTICS.values(), ids=SEMANTICS)
def test_every_id_agrees_with_libroadrunner(load, parts):
    text = d.document(*parts)
    d.assert_same(d.integrated(load(text), TIMES), d.road_run(text, TIMES))


def test_the_models_conversion_factor_serves_species_without_their_own(load):
    text = d.document(d.compartment(), *PAIR, d.fixed("f", 2), *CHAIN, conversionFactor="f")
    np.testing.assert_allclose(d.integrated(load(text), TIMES)["A"], 3 * np.exp(-1.4 * TIMES))


X = 0.6
FORMULAS = {
    "root(3, x) + sqrt(x) + log(2, x) + log10(x) + ln(x)": (
        X ** (1 / 3) + X**0.5 + math.log2(X) + math.log10(X) + math.log(X)
    ),
    "sec(x) + 2 * csc(x) + 3 * cot(x)": 1 / math.cos(X) + 2 / math.sin(X) + 3 / math.tan(X),
    "sech(x) + 2 * csch(x) + 3 * coth(x)": 1 / math.cosh(X) + 2 / math.sinh(X) + 3 / math.tanh(X),
    "arcsec(1/x) + 2 * arccsc(1/x) + 3 * arccot(1/x)": (
        math.acos(X) + 2 * math.asin(X) + 3 * math.atan(X)
    ),
    "arcsech(x) + 2 * arccsch(1/x) + 3 * arccoth(1/x)": (
        math.acosh(1 / X) + 2 * math.asinh(X) + 3 * math.atanh(X)
    ),
    "floor(-x) + 10 * ceil(x) + abs(-x)": 9 + X,
    "quotient(-7, 2 + x) + rem(-7, 2 + x)": -2 + math.fmod(-7, 2 + X),
    "factorial(ceil(x) - 1) + factorial(ceil(20 * x))": 1 + math.factorial(12),
    "plus() + 2 * times() + plus(x) + times(x) + max(x) + min(2, x, 1)": 2 + 4 * X,
    "and() + 2 * or() + 4 * xor() + 8 * and(x) + 16 * xor(x, true, x > 0)": 25,
    "lt(0, x, 1) + 2 * lt(0, 1, x) + 4 * eq(x, x, x) + 8 * implies(x > 1, false)": 13,
    "piecewise(1, x > 1, 2, x > 0.5, 3, x > 0) + piecewise(x)": 2 + X,
    "piecewise(1, x < INF, NaN) + pi * exponentiale + avogadro / 1e23": (
        1 + math.pi * math.e + 6.02214179
    ),
    "-x^2 - (x - 1) - -x + (-2)^2": 5 - X**2,
    " + ".join(["x"] * 3000): 3000 * X,
    " * ".join(["(x + 0.41)"] * 150): 1.01**150,
    f"piecewise({', '.join(f'{k}, x < {k / 200}' for k in range(200))})": 121,
}


@pytest.mark.parametrize(("formula", "expected"), FORMULAS.items(), ids=lambda v: str(v)[:30])
def test_mathml_has_its_meaning(load, formula, expected):
    model = load(d.document(d.fixed("x", X), d.parameter("y"), d.rule("y", formula)))
    with np.errstate(all="ignore"):
        assert Dynamics(model, np).constants.values["y"] == pytest.approx(expected, rel=1e-12)


def test_level_1_has_fractional_stoichiometry_and_formulas(load):
    model = load("""<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="1"><model>
      <listOfCompartments><compartment name="c"/></listOfCompartments>
      <listOfSpecies><specie name="A" compartment="c" initialAmount="2"/></listOfSpecies>
      <listOfParameters><parameter name="x" value="0"/></listOfParameters>
      <listOfRules><parameterRule name="x" type="rate" formula="sqr(3) + log(2)"/></listOfRules>
      <listOfReactions><reaction name="r">
        <listOfReactants><specieReference specie="A" stoichiometry="3" denominator="2"/>
        </listOfReactants><kineticLaw formula="k * pow(A, 1)">
        <listOfParameters><parameter name="k" value="0.2"/></listOfParameters></kineticLaw>
      </reaction></listOfReactions></model></sbml>""")
    run = d.integrated(model, TIMES)
    np.testing.assert_allclose(run["A"], 2 * np.exp(-0.3 * TIMES))
    np.testing.assert_allclose(run["x"], (9 + math.log(2)) * TIMES)


def test_level_2_has_stoichiometry_math(load):
    model = load(f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
      <model><listOfCompartments><compartment id="c" spatialDimensions="0"/></listOfCompartments>
      <listOfSpecies><species id="A" compartment="c" initialAmount="2"/></listOfSpecies>
      <listOfReactions><reaction id="r"><listOfProducts><speciesReference species="A">
        <stoichiometryMath>{d.math("time")}</stoichiometryMath></speciesReference></listOfProducts>
        <kineticLaw>{d.math("3")}</kineticLaw>
      </reaction></listOfReactions></model></sbml>""")
    np.testing.assert_allclose(d.integrated(model, TIMES)["A"], 2 + 1.5 * TIMES**2)


def outbreak(scheme="S + I -> 2 I", ward=2):
    return d.document(
        d.compartment(size=2),
        d.compartment("ward", ward),
        d.species("S", initialConcentration=1000),
        d.species("cases", 0),
        d.species("I", 0, compartment="ward" if ward != 2 else "c"),
        d.reaction("infection", scheme, "c * beta * S * I", beta=0.0003),
        d.reaction("recovery", "I ->", f"{ward} * 0.1 * I"),
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [(outbreak(), 3), (outbreak("S -> cases + I"), 3), (outbreak("S -> 2 I", ward=8), 1.5)],
    ids=["autocatalytic", "with a tally", "across compartments"],
)
def test_reactions_count_as_new_infections(load, text, expected):
    assert epi.r0(load(text, infected=["I"])) == pytest.approx(expected, rel=1e-9)


def test_only_species_that_can_fall_below_zero_are_signed(load):
    model = load(
        d.document(
            d.compartment(),
            *PAIR,
            *(d.species(name, 1) for name in "CDE"),
            d.reaction("reversible", "A -> B", "A - 2 * B"),
            d.reaction("steady", "C ->", "1"),
            d.reaction("fed", "-> D", "C"),
            d.reaction("decay", "E ->", "E / (1 + A)"),
        )
    )
    assert model.structure.signed == ("C", "D")
    assert epi.simulate(model, [0, 3])["C"][-1] == pytest.approx(-2)


def test_an_id_t_beside_time_is_renamed_aloud(load):
    text = d.document(d.fixed("t", 2), d.parameter("x", 0), d.rate_rule("x", "t * time"))
    with pytest.warns(epi.EpisimWarning, match='called "t_"'):
        np.testing.assert_allclose(d.integrated(load(text), TIMES)["x"], TIMES**2)
    text = d.document(
        d.parameter("t"), d.rule("t", "time"), d.parameter("x", 0), d.rate_rule("x", "2 * t")
    )
    np.testing.assert_allclose(d.integrated(load(text), TIMES)["x"], TIMES**2)


def test_a_missing_size_is_assumed_aloud(load):
    with pytest.warns(epi.EpisimWarning, match='compartment "c" has no size'):
        model = load(d.document(d.compartment(size=None), *PAIR, *CHAIN))
    assert model.parameters["c"] == 1 and model.structure.note("c").assumed


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_any_announced_encoding_is_read(load, encoding):
    head = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>\n'
    text = head + d.document(d.fixed("x", 1), name="Épidémie")
    assert load(text.encode(encoding)).name == "Épidémie"
