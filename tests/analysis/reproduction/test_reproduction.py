import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import episim_jax as epi
from episim_jax.analysis.reproduction.numbers import reproduction
from episim_jax.model.changes import rebuilt
from tests.analysis import kinds
from tests.analysis.kinds import moves
from tests.builders import REFERENCE, SCENARIOS, sir


@pytest.mark.parametrize(("name", "scenario"), SCENARIOS)
def test_published_models_meet_the_reference(name, scenario):
    model, expected = epi.load(name, scenario), REFERENCE[name]["scenarios"][scenario]
    assert_allclose(epi.r0(model), expected["r0"], rtol=1e-9)
    state = dict(zip(model.compartments, np.asarray(reproduction(model).state), strict=True))
    assert {k: state[k] for k in expected["disease_free"]} == pytest.approx(
        expected["disease_free"], rel=1e-9, abs=0
    )


def clashing_names():
    return epi.Model(
        infected=["E", "I"],
        compartments={"S": 999, "E": 0, "I": 1, "R": 0},
        parameters={"beta": 0.3, "lambda": 0.2, "gamma": 0.1, "N": 1000},
        flows={
            "infection": moves("S", "E", "beta * I / N"),
            "onset": moves("E", "I", "lambda"),
            "recovery": moves("I", "R", "gamma"),
        },
    )


SEIR = 0.4 * 0.2 / (0.21 * 0.11)
KNOWN = {
    "closed": (sir, 3),
    "named force": (
        lambda: sir(derived={"foi": "beta * I / N"}, flows={"infection": moves("S", "I", "foi")}),
        3,
    ),
    "clashing names": (clashing_names, 3),
    "no transmission": (lambda: sir().replace(beta=0), 0),
    "contact matrix": (kinds.mixing, 0.2 * (15 + np.sqrt(37)) / 2),
    "host and vector": (kinds.host_vector, np.sqrt(0.09 * 0.2 * 5 / 0.008)),
    "strains": (kinds.strains, 5),
    "relapse": (kinds.relapsing, 0.3 * 0.25 / 0.02),
    "logistic": (kinds.logistic, 0.45 / 0.11),
    "one equation": (kinds.treatment, 0.5 / 0.6),
    "a difference under a name": (kinds.rabies, 80 * 13 * 4 / (14 * 74)),
    "equations alone": (kinds.seir_equations, SEIR),
    "equations": (lambda: kinds.seir_equations(new_infections={"E": "beta * S * I / N"}), SEIR),
    "switch, table and function": (
        lambda: sir(
            parameters={"beta": {"times": [0, 9], "values": [0.4, 0.1]}},
            flows={
                "infection": {
                    "from": "S",
                    "to": "I",
                    "rate": lambda beta, S, I, N: beta * S * I / N,
                },
                "vaccination": moves("S", "R", "0.1 if t > 5 else 0"),
            },
        ),
        4,
    ),
}


@pytest.mark.parametrize("kind", KNOWN)
def test_r0_has_its_textbook_value(kind):
    build, expected = KNOWN[kind]
    assert_allclose(epi.r0(build()), expected, rtol=1e-12)


def test_many_strata_give_the_dominant_eigenvalue_from_a_program_of_the_same_size():
    random = np.random.default_rng(0)
    contacts, sizes = random.uniform(0, 0.2, (160, 160)), random.uniform(1e3, 1e6, 160)
    large, small = kinds.mixing(contacts, sizes), kinds.mixing(contacts[:3, :3], sizes[:3])
    assert_allclose(epi.r0(large), 0.2 * np.abs(np.linalg.eigvals(contacts)).max(), rtol=1e-12)
    (many,), (few,) = (jax.make_jaxpr(epi.r0)(model).eqns for model in (large, small))
    assert len(many.params["jaxpr"].eqns) == len(few.params["jaxpr"].eqns)


@pytest.mark.slow
def test_a_cycle_with_a_nilpotent_part_has_first_and_second_derivatives():
    def found(x):
        contacts = jnp.zeros((5, 5)).at[(0, 1, 2, 3, 4), (1, 2, 0, 0, 3)].set([*x, 1.0, 2.0])
        return epi.r0(model.replace(C=contacts))

    model, x = kinds.mixing(np.ones((5, 5)), [10, 20, 30, 40, 50]), np.array([2.0, 9.0, 12.0])
    value = 0.2 * 6
    gradient, hessian = jax.jit(lambda x: (jax.grad(found)(x), jax.hessian(found)(x)))(x)
    assert_allclose(gradient, value / (3 * x), rtol=1e-11)
    assert_allclose(hessian, value * (1 / 9 - np.eye(3) / 3) / np.outer(x, x), rtol=1e-10)


def test_derivatives_agree_with_finite_differences():
    model = kinds.host_vector()

    def function(x):
        return epi.r0(model.replace(a=x[0] ** 2, m=x[1], Sh=x[2]))

    x = np.array([0.3, 0.08, 900.0])
    slope = jax.jit(jax.grad(function))
    for lower, upper in ((function, slope), (slope, jax.jit(jax.hessian(function)))):
        steps = [(lower(x + h) - lower(x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)]
        assert_allclose(upper(x), steps, rtol=1e-8)


def test_tied_strains_warn_and_have_no_derivative():
    model = kinds.strains().replace(b1=0.5)
    with pytest.warns(epi.EpisimWarning, match="tie"):
        assert_allclose(epi.r0(model), 5)
    with pytest.warns(epi.EpisimWarning, match="tie"):
        assert np.isnan(epi.sensitivity(model)["b1"])
    with pytest.warns(epi.EpisimWarning, match="tie"):
        assert_allclose(epi.r0(kinds.mixing([[5, 1], [0, 5]])), 1)
    indices = epi.sensitivity(kinds.strains().replace(b1=0.3))
    assert indices == pytest.approx({"b1": 0, "b2": 1, "b3": 0, "gamma": -1}, abs=1e-12)


def test_a_failing_set_is_nan_in_value_and_slope_and_spoils_no_other():
    function = jax.value_and_grad(lambda gamma: epi.r0(sir().replace(gamma=gamma)))
    values, slopes = jax.vmap(function)(np.array([0.1, 0.0, -0.1]))
    assert_allclose(values, [3, np.nan, np.nan])
    assert_allclose(slopes, [-30, np.nan, np.nan])


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: sir(infected=None), 'List them as "infected"'),
        (lambda: sir().replace(gamma=0), "V is singular.*never leaves I"),
        (lambda: kinds.relapsing().replace(cure=0), "V is singular"),
        (lambda: kinds.mixing().replace(gamma=0), r"V is singular.*I\[g0\]"),
        (lambda: sir().replace(beta=-1), "negative"),
        (lambda: sir().replace(S=0, I=0), "no finite slope"),
        (lambda: sir(infected=["S"]), "no flow leads from an uninfected"),
        (lambda: kinds.vaccinated().replace(mu=0), "no disease-free state"),
        (
            lambda: epi.Model(infected=["i"], compartments={"i": 1}, equations={"i": "i - i^2"}),
            r"\[new_infections\]",
        ),
        (lambda: "sir", "expected a Model"),
    ],
)
def test_a_model_without_r0_gets_the_reason(build, reason):
    with pytest.raises(epi.ModelError, match=reason):
        epi.r0(build())


def test_a_misleading_r0_comes_with_a_warning():
    with pytest.warns(epi.EpisimWarning, match='relapses of "relapse".*"L"'):
        epi.r0(kinds.relapsing(["I"]))
    with pytest.warns(epi.EpisimWarning, match="dies out"):
        assert epi.r0(kinds.vaccinated().replace(birth=0)) == 0


def test_the_shares_of_r0_are_those_of_the_paper():
    model = epi.load("protection")
    found, expected = epi.next_generation(model), REFERENCE["protection"]["scenarios"]["baseline"]
    # R0 is linear in the two transmission rates, so the index of each is its share.
    parts = {k: expected["r0"] * expected["r0_indices"][k] for k in ("beta", "beta_a")}
    wanted = {"E": 0, "I": parts["beta"], "A": parts["beta_a"], "Q": 0}
    assert found.shares == pytest.approx(wanted, abs=1e-8)
    assert "from I" in repr(found)


def test_f_and_v_are_traceable_and_a_host_shares_r0_with_its_vector():
    found = jax.jit(epi.next_generation)(kinds.host_vector())
    assert found.compartments == ("Ih", "Iv")
    assert_allclose(found.F, [[0, 0.15], [0.6, 0]])
    assert_allclose(found.V, np.diag([0.1, 0.08]))
    assert_allclose(found.matrix, [[0, 1.875], [6, 0]])
    assert_allclose(list(found.shares.values()), [found.r0 / 2] * 2)


def run_through(model, *states):
    ts = jnp.arange(len(states), dtype=float)
    return epi.Trajectory(ts, jnp.array(states, dtype=float), jnp.array(True), jnp.array(0), model)


def test_the_effective_number_is_r0_times_the_susceptible_share_at_the_present_rates():
    model = sir(flows={"infection": moves("S", "I", "(beta if t < 2 else 0.1) * I / N")})
    run = run_through(model, [1000, 0, 0], [500, 400, 100], [200, 1e-200, 800])
    assert_allclose(epi.effective_r(run), [3, 1.5, 0.2], rtol=1e-13)


def test_the_effective_number_counts_the_infected_in_each_stratum_s_size():
    S, N = np.array([300, 2500]), np.array([1000, 3000])
    matrix = 0.2 * S[:, None] * np.array([[10, 3], [1, 5]]) / N
    run = run_through(kinds.mixing(), [*S, 600, 100, 100, 400])
    assert_allclose(epi.effective_r(run), [np.linalg.eigvals(matrix).max()], rtol=1e-13)


def test_the_effective_number_is_one_at_an_endemic_point_with_saturating_rates():
    run = run_through(kinds.treatment(), [0.0135792], [0.7364208], [0.5], [0])
    expected = [1, 1, 0.25 / (0.1 + 0.5 / 11), 0.5 / 0.6]
    assert_allclose(epi.effective_r(run), expected, rtol=1e-6)


def test_a_strain_with_no_cases_and_no_way_in_does_not_count():
    # Strain 2 is the fittest. In the last state the outbreak is over.
    states = [0.9, 0.1, 0, 0, 0], [0.5, 0.1, 0, 0.1, 0.3], [0.2, 0, 0, 0, 0.8]
    assert_allclose(epi.effective_r(run_through(kinds.strains(), *states)), [1.8, 1.5, 0.6])


@pytest.mark.parametrize("way_in", [moves("I", "J", "m"), {"to": "J", "rate": "m"}])
def test_a_strain_counts_if_it_arises_by_mutation_or_import(way_in):
    model = sir(
        infected=["I", "J"],
        compartments={"J": 0},
        parameters={"m": 1e-9},
        flows={"catch": moves("S", "J", "0.5 * J / N"), "end": moves("J", "R", 0.1), "in": way_in},
    )
    found = [epi.effective_r(run_through(model.replace(m=m), [500, 1, 499, 0])) for m in (1e-9, 0)]
    assert_allclose(np.ravel(found), [2.5, 1.5], rtol=1e-7)


def proportions(x, y="0.15 * x * (1 - y) - 0.1 * y", **sections):
    start = {"x": 0.01, "y": 0.01}
    return epi.Model(
        infected=["x", "y"], compartments=start, equations={"x": x, "y": y}, **sections
    )


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (proportions("0.3 * y * (1 - x) - 0.01 * x"), 45**0.5),
        (proportions("-0.01 * x + s * 0.3 * y / (1 + y)", derived={"s": "1 - x"}), 45**0.5),
        # Latent and infectious shares.
        (proportions("0.3 * y * (1 - x - y) - 0.25 * x", "0.2 * x - 0.1 * y"), 2.4),
    ],
)
def test_equations_in_proportions_show_their_new_infections(model, expected):
    assert_allclose(epi.r0(model), expected, rtol=1e-12)


def test_the_hint_for_unclear_equations_names_the_model_s_own_term():
    model = proportions("0.3 * y - 0.3 * x * y - 0.01 * x", "0.15 * x - 0.15 * x * y - 0.1 * y")
    with pytest.raises(epi.ModelError, match=r'as in x = "0.3 \* y"'):
        epi.r0(model)


def test_a_reservoir_left_out_is_named_with_the_r0_that_it_gives():
    with pytest.warns(epi.EpisimWarning, match=r'through "W".*R0 is 5\.5\.'):
        assert epi.r0(kinds.waterborne()) == pytest.approx(3)
    assert epi.r0(kinds.waterborne(["I", "W"])) == pytest.approx(5.5)
    assert epi.r0(kinds.waterborne().replace(w=0)) == pytest.approx(3)


def test_equations_that_infect_only_through_an_unlisted_reservoir_say_so():
    equations = {"S": "-b * S * W", "I": "b * S * W - 0.1 * I", "W": "0.5 * I - 0.2 * W"}
    start = {"S": 999, "I": 1, "W": 0}
    model = epi.Model(
        infected=["I"], compartments=start, parameters={"b": 1e-4}, equations=equations
    )
    with pytest.warns(epi.EpisimWarning, match=r'through "W".*R0 is 2\.5\.'):
        assert epi.r0(model) == 0


def test_vectors_left_out_are_named_too():
    with pytest.warns(epi.EpisimWarning, match=r'through "Iv".*R0 is 3\.354102'):
        assert epi.r0(rebuilt(kinds.host_vector(), infected=["Ih"])) == 0


def test_a_guarded_empty_stratum_leaves_r0_its_gradient():
    model = sir(
        strata={"age": ["a", "b"]},
        compartments={"S": [999, 0], "I": [1, 0]},
        flows={"infection": moves("S", "I", "beta * (I / N if N > 0 else 0)")},
    )
    indices = epi.sensitivity(model, wrt=["beta", "S"])
    assert indices["beta"] == pytest.approx(1)
    assert_allclose(indices["S"], 0, atol=1e-12)


def test_implied_susceptibles_are_no_population_that_died_out():
    equations = {"i": "0.3 * i * (1 - i - r) - 0.1 * i", "r": "0.1 * i - 0.01 * r"}
    model = epi.Model(infected=["i"], compartments={"i": 0.01, "r": 0}, equations=equations)
    assert epi.r0(model) == pytest.approx(3)
