import sys

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

import episim_jax as epi
from episim_jax.analysis.symbolic.notation import latex_of, text_of
from episim_jax.model.dynamics import Dynamics
from tests.analysis import kinds
from tests.builders import REFERENCE, sir

MODELS = {name: epi.load(name) for name in (*REFERENCE, "seir")} | {
    name: getattr(kinds, name)()
    for name in (
        *("host_vector", "strains", "vaccinated", "logistic"),
        *("mixing", "treatment", "seir_equations", "relapsing"),
    )
}


def at(expression, model, **more):
    values = {
        sympy.Symbol(label): sympy.Float(number, 30)
        for name, value in model.parameters.items()
        for label, number in zip(model.structure.labels_of(name), np.ravel(value), strict=True)
    }
    values |= {sympy.Symbol(name): value for name, value in more.items()}
    return np.array(expression.xreplace(values), dtype=float)


@pytest.mark.parametrize("name", MODELS)
def test_the_formulas_equal_the_numbers_at_random_values(name):
    forms, random = epi.closed_forms(MODELS[name]), np.random.default_rng(1)
    assert forms.reason is None
    for _ in range(3):
        values = MODELS[name].parameters.items()
        model = MODELS[name].replace({k: random.uniform(0.4, 1, v.shape) * v for k, v in values})
        numbers = epi.next_generation(model)
        assert_allclose(at(forms.r0, model), numbers.r0, rtol=1e-11)
        assert_allclose(at(forms.F, model), numbers.F, rtol=1e-11)
        assert_allclose(at(forms.V, model), numbers.V, rtol=1e-11)


@pytest.mark.parametrize("name", ["booster", "treatment", "seir_equations"])
def test_the_equations_are_the_model_s(name):
    model = MODELS[name]
    state = np.random.default_rng(0).uniform(0.1, 1, len(model.compartments))
    rates = sympy.Matrix(list(epi.closed_forms(model).equations.values()))
    found = at(rates, model, **dict(zip(model.compartments, state, strict=True)))
    assert_allclose(found.ravel(), Dynamics(model, np).derivative(0.0, state), rtol=1e-12)


def test_the_text_reads_like_a_paper_and_i_and_e_are_plain_names():
    forms = epi.closed_forms(MODELS["seir"])
    for line in ("dI/dt = sigma*E - (gamma + mu)*I", "S_df = N0", "R0 = beta*sigma/(k1*k2)"):
        assert f"  {line}\n" in forms.text() + "\n"
    assert r"R_{0} &= \frac{\beta\,\sigma}{k_{1}\,k_{2}}" in forms.latex()


def test_a_switch_prints_as_it_is_written_and_r0_has_no_leading_minus():
    model = sir(derived={"N": "1000 if t < gamma else 5"})
    assert "N = (1000 if gamma > t else 5)" in epi.closed_forms(model, seconds=0).text()
    assert "= -" not in epi.closed_forms(kinds.relapsing()).text().rpartition("\n")[2]


@pytest.mark.parametrize("name", MODELS)
def test_printing_keeps_every_value(name):
    for _, _, right in epi.closed_forms(MODELS[name]).lines():
        if not MODELS[name].structure.strata and not isinstance(right, sympy.MatrixBase):
            symbols = {x.name: x for x in sympy.ordered(right.free_symbols)}
            values = dict(zip(symbols.values(), np.linspace(1, 2, len(symbols)), strict=True))
            printed = sympy.parse_expr(text_of(right), symbols)
            assert float(printed.xreplace(values)) == pytest.approx(float(right.xreplace(values)))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("β_s", r"\beta_{s}"),
        ("lambda2", r"\lambda_{2}"),
        ("quota_avg", r"\mathrm{quota}_{\mathrm{avg}}"),
        ("C[0-4,50%}]", r"C_{\mathrm{0-4},\mathrm{50\,\,}}"),
    ],
)
def test_names_are_typeset_safely(name, expected):
    assert latex_of(sympy.Symbol(name)) == expected


@pytest.mark.parametrize("size", ["1", "N0"])
def test_initial_values_add_up_without_their_rounding(size):
    model = sir(
        compartments={"S": f"{size} - 223/60e6", "I": 200 / 60e6, "R": 23 / 60e6},
        parameters={"N0": 1},
        flows={"infection": kinds.moves("S", "I", "0.123456789 * I")},
    )
    forms = epi.closed_forms(model)
    assert str(forms.disease_free["S"]) == size
    assert str(forms.r0) == ("0.123456789/gamma" if size == "1" else "0.123456789*N0/gamma")


def test_a_growing_population_has_the_formula_of_its_shares():
    forms = epi.closed_forms(kinds.growing(vaccination=kinds.moves("S", "R", "v")))
    beta, gamma, b, d, v = sympy.symbols("beta gamma b d v")
    assert sympy.cancel(forms.r0 - beta / (gamma + d) * b / (b + v)) == 0


def test_a_population_that_immigrants_help_to_grow_keeps_the_formula_of_r0():
    model = kinds.growing(arrival={"to": "S", "rate": 5})
    forms = epi.closed_forms(model)
    assert "grows for ever" in forms.reason
    assert at(forms.r0, model, S_df=1000, R_df=0) == pytest.approx(0.3 / 0.102)


def test_a_rate_of_zero_that_closes_the_population_is_named():
    model = kinds.vaccinated().replace(birth=0, mu=0)
    forms = epi.closed_forms(model)
    assert "birth, mu, x at 0" in forms.reason
    v, w = sympy.symbols("v w")
    assert sympy.cancel(forms.disease_free["S"] - 1000 * w / (v + w)) == 0


@pytest.mark.parametrize(
    ("model", "reason", "has_f"),
    [
        (sir(infected=None), "which compartments are infected", False),
        (sir(derived={"N": lambda S, I, R: S + I + R}), "Python function", False),
        (kinds.mixing(np.eye(3) + 1, [10, 20, 30]), "degree 3", True),
    ],
)
def test_what_has_no_formula_gets_the_reason_and_keeps_the_rest(model, reason, has_f):
    forms = epi.closed_forms(model)
    assert forms.r0 is None
    assert reason in forms.reason
    assert (forms.F is not None) == has_f
    assert "dS/dt" in forms.text()


def test_it_gives_up_when_its_time_is_over():
    tracer = sys.gettrace()
    forms = epi.closed_forms(MODELS["booster"], seconds=0)
    assert forms.r0 is None
    assert "within 0 seconds" in forms.reason
    assert sys.gettrace() is tracer
