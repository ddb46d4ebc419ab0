import jax
import pytest

import episim_jax as epi
from tests.analysis.kinds import mixing, moves, vaccinated
from tests.builders import sir


def test_the_critical_vaccination_rate_has_its_closed_form():
    # R0 = 0.6 (w + mu) / ((v + w + mu) 0.101) at the model's values.
    critical = 0.011 * (0.6 / 0.101 - 1)
    for present in (0, 1e-6, 0.02, 50):
        assert epi.threshold(vaccinated().replace(v=present), "v") == pytest.approx(critical, 1e-12)


def test_none_says_that_r0_never_crosses_one():
    assert epi.threshold(sir(), "S") is None
    assert epi.threshold(sir(), "beta", (0.2, 5)) is None


def test_of_two_crossings_the_nearer_is_found():
    model = sir(flows={"infection": moves("S", "I", "beta * (1 - beta) * I / N")})
    low = (1 - 0.6**0.5) / 2
    assert epi.threshold(model, "beta") == pytest.approx(low, 1e-12)
    assert epi.threshold(model.replace(beta=0.7), "beta") == pytest.approx(1 - low, 1e-12)


def test_an_efficacy_above_one_is_no_answer():
    model = sir(
        compartments={"P": 1000},
        parameters={"efficacy": 0.5},
        derived={"N": "S + P + I + R"},
        flows={"breakthrough": moves("P", "I", "(1 - efficacy) * beta * I / N")},
    )
    assert epi.threshold(model, "efficacy") is None
    assert epi.threshold(model.replace(beta=0.19, S=1000, I=0), "efficacy") == pytest.approx(
        2 - 0.2 / 0.19
    )


def test_a_jump_past_one_is_no_crossing():
    closed = vaccinated().replace(birth=0, mu=0, w=0, v=0)
    with pytest.warns(epi.EpisimWarning, match='jumps past 1 at "v" = 0,'):
        assert epi.threshold(closed, "v") is None


def test_a_threshold_has_a_derivative():
    slope = jax.grad(lambda beta: epi.threshold(sir().replace(beta=beta), "gamma"))(0.3)
    assert slope == pytest.approx(1, 1e-12)


def test_one_element_of_a_matrix_can_be_varied():
    # det(0.2 C - 1) = 0
    model = mixing([[10, 3], [1, 2]])
    assert epi.threshold(model, "C[g0,g0]") == pytest.approx(4, 1e-12)
    with pytest.raises(epi.ModelError, match=r"Name one, as in \"C\[g0,g0\]\""):
        epi.threshold(model, "C")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("bta",), 'Did you mean "beta"'), (("beta", (2, 1)), "lower first"), (("beta", 3), "two")],
)
def test_a_bad_request_is_explained(arguments, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.threshold(sir(), *arguments)
