import jax
import numpy as np
import pytest

import episim_jax as epi


def doses(rate):
    flows = {"doses": {"from": "S", "to": "V", "rate": rate}}
    return epi.Model(compartments={"S": 1000, "V": 0}, flows=flows)


def single(equation, x=1):
    return epi.Model(compartments={"X": x}, equations={"X": equation})


def test_a_fixed_number_of_doses_names_the_compartment_the_flow_the_day_and_the_cap():
    message = r'S falls below 0 at day 50: the flow "doses".*min\(20, S\)'
    with pytest.raises(epi.SolveError, match=message):
        epi.simulate(doses("20"), np.arange(101))


@pytest.mark.parametrize("rate", ["min(20, S)", "20 if S > 0 else 0"])
def test_capped_doses_run_to_the_end(rate):
    assert epi.simulate(doses(rate), [0, 100])["V"][1] == pytest.approx(1000)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (single("X^2"), "X grows without bound near day 1"),
        (single("1 / X", x=0), "X is not a number at day 0.*division by zero"),
        (single("sqrt(3 - t)"), "X is not a number at day 3"),
    ],
)
def test_numerical_trouble_names_the_time_the_compartment_and_the_remedy(model, message):
    with pytest.raises(epi.SolveError, match=message):
        epi.simulate(model, [0, 10])


def test_a_named_explicit_solver_is_told_of_stiffness():
    with pytest.raises(
        epi.SolveError, match=r"stiff, for X turns over at 1e\+08 per day.*kvaerno5"
    ):
        epi.simulate(single("1e8 * (2 - X)"), [0, 10], solver="tsit5")


def test_a_fixed_step_too_long_to_be_stable_is_blamed():
    with pytest.raises(epi.SolveError, match="shorter step"):
        epi.simulate(single("5 * (2 - X)"), [0, 100], solver="rk4", step=1)


def test_under_jit_a_failure_has_no_plausible_value_or_gradient():
    def vaccinated(start):
        return epi.simulate(doses("20").replace(S=start), [0, 10, 100])["V"][1]

    assert np.isnan(jax.jit(jax.value_and_grad(vaccinated))(1000.0)).all()


def test_derivatives_across_a_switch_that_is_not_located_come_with_a_warning():
    with pytest.warns(epi.EpisimWarning, match="level of the state"):
        jax.eval_shape(jax.grad(lambda m: epi.simulate(m, [0, 9])["V"][1]), doses("floor(S / 50)"))


def test_a_trough_warns_unless_it_is_resolved_or_refilled_from_outside():
    # X = exp(-t + t^2 / 200) sinks to exp(-50) and returns to 1.
    model = epi.Model(
        compartments={"X": 1},
        parameters={"imports": 0},
        equations={"X": "(t / 100 - 1) * X + imports * (t > 150)"},
    )
    with pytest.warns(epi.EpisimWarning, match="X fell below the absolute tolerance.*atol=0"):
        epi.simulate(model, [0, 200], atol=1e-12)
    with pytest.warns(epi.EpisimWarning, match="could then grow again"):
        epi.simulate(model, [0, 151], atol=1e-12)
    assert epi.simulate(model, [0, 200], atol=0)["X"][1] == pytest.approx(1, rel=1e-6)
    assert epi.simulate(model.replace(imports=1), [0, 200], atol=1e-12)["X"][1] > 1e16
