import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from tests.analysis.equilibrium_models import equations
from tests.analysis.kinds import moves
from tests.families import example


def seasonal_seir():
    """The mean of beta gives R0 = 1.3, and the seasons 1.194418."""
    return equations(
        [0.99, 0, 0.01],
        ["E", "I"],
        {"b": 0.13},
        S="-b * (1 + 0.8 * cos(2 * pi * t / 365)) * S * I + 0.1 * I",
        E="b * (1 + 0.8 * cos(2 * pi * t / 365)) * S * I - 0.2 * E",
        I="0.2 * E - 0.1 * I",
    )


def only_point(model):
    with pytest.warns(epi.EpisimWarning, match="repeat after 365"):
        (point,) = epi.equilibria(model)
    return point


def test_a_growing_population_has_no_equilibrium_and_the_reason_gives_its_shares():
    model = example("growing").model.replace(beta=0.3, gamma=0.1, mu=0.002, growth=0.001)
    s = 0.103 / 0.3
    shares = f"grows for ever, by 0.001 .* S = {s:.6g}, I = {0.003 * (1 - s) / 0.103:.6g}"
    with pytest.warns(epi.EpisimWarning, match=shares):
        assert epi.equilibria(model) == []
    for analysis in (epi.endemic_state, epi.stability, lambda m: epi.bifurcation(m, "beta")):
        with pytest.raises(epi.ModelError, match="grows for ever"):
            analysis(model)


@pytest.mark.slow
def test_a_growing_population_has_no_endemic_state_under_jit():
    assert np.isnan(jax.jit(epi.endemic_state)(example("growing", 1).model)).all()


def test_a_disease_that_checks_growth_has_its_endemic_point():
    model = equations(
        [10, 1], ["I"], S="0.01 * S - 0.001 * S * I", I="0.001 * S * I - 0.2 * I - 1e-3 * I^2"
    )
    with pytest.warns(epi.EpisimWarning, match="only endemic"):
        (point,) = epi.equilibria(model)
    assert point.state == pytest.approx({"S": 210, "I": 10})


def test_a_seasonal_disease_that_starts_in_its_low_season_still_invades():
    model = example("seasons").model.replace(beta=0.13, swing=0.4, gamma=0.1)
    free = only_point(model)
    assert not free.stable and free.eigenvalues[0] == pytest.approx(0.03)
    assert epi.stability(model, free).summary.startswith("Unstable: over the period of 365")
    assert not epi.lyapunov(model).holds


@pytest.mark.parametrize(("share", "stable"), [(0.9999, True), (1.0001, False)])
def test_the_exponents_change_sign_at_the_periodic_threshold(share, stable):
    b = 0.13 * share / 1.194418
    free = only_point(seasonal_seir().replace(b=b))

    def linear(t, y):
        return np.array([[-0.2, b * (1 + 0.8 * np.cos(2 * np.pi * t / 365))], [0.2, -0.1]]) @ y

    ends = [solve_ivp(linear, (0, 365), y, rtol=1e-10, atol=1e-30).y[:, -1] for y in np.eye(2)]
    lead = np.log(np.linalg.eigvals(ends).real.max()) / 365
    assert free.stable == stable
    np.testing.assert_allclose(np.sort(free.eigenvalues), sorted([-0.3 - lead, lead, 0]), atol=1e-8)


@pytest.mark.slow
def test_a_disease_free_state_that_follows_the_seasons_is_judged_along_its_cycle():
    model = epi.Model(
        compartments={"S": 100, "I": 1},
        flows={
            "birth": {"to": "S", "rate": "1 - 0.9 * cos(2 * pi * t / 365)"},
            "infection": moves("S", "I", "0.002 * I"),
            "death": moves("S", None, 0.01),
            "fatality": moves("I", None, 0.15),
        },
        infected=["I"],
    )
    free = only_point(model)
    assert free.state["S"] == pytest.approx(100 - 0.009 / (1e-4 + (2 * np.pi / 365) ** 2))
    np.testing.assert_allclose(free.eigenvalues, [0.05, -0.01], rtol=1e-6)
