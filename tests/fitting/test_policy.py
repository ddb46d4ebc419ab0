"""Fits of events, several lists of strata and stages, to data from SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from tests.builders import sir

DAYS = np.arange(0.0, 61.0, 2.0)


def new_cases(beta, T, p, level, cut):
    """A campaign at `T`, and later a lasting lockdown when I passes `level`."""

    def slope(_, y, beta):
        new = beta * y[0] * y[1] / 1000
        return -new, new - 0.1 * y[1], new

    def reached(_, y, beta):
        return y[1] - level

    reached.terminal = True
    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-11, "dense_output": True}
    first = solve_ivp(slope, (0, T), [999, 1, 0], args=(beta,), **options)
    start = first.y[:, -1] * [1 - p, 1, 1]
    second = solve_ivp(slope, (T, 60), start, args=(beta,), events=reached, **options)
    third = solve_ivp(slope, (second.t[-1], 60), second.y[:, -1], args=(cut,), **options)
    runs = (next(run for run in (first, second, third) if t <= run.t[-1]) for t in DAYS)
    return np.diff([run.sol(t)[2] for run, t in zip(runs, DAYS, strict=True)])


def test_the_time_size_and_level_of_events_are_found_with_their_errors(tmp_path):
    truth = {"beta": 0.3, "T": 15.3, "p": 0.25, "level": 100.0, "cut": 0.12}
    model = sir(
        parameters={"beta": 0.25, "T": 5, "p": 0.1, "level": 70, "cut": 0.08},
        events={
            "campaign": {"at": "T", "set": {"S": "(1 - p) * S", "R": "R + p * S"}},
            "lockdown": {"when": "I > level", "once": True, "set": {"beta": "cut"}},
        },
    )
    mean = new_cases(**truth)
    table = pd.DataFrame({"cases": mean}, index=DAYS[1:])
    observe = {"cases": "incidence(infection)"}
    fit = epi.fit(model, table.iloc[:25], observe, list(truth), origin=0, likelihood="poisson")
    assert fit.estimates == pytest.approx(truth, rel=1e-4)

    def slope(name):
        up, down = (new_cases(**truth | {name: truth[name] * x}) for x in (1.00001, 0.99999))
        return (up - down)[:25] / (2e-5 * truth[name])

    jacobian = np.array([slope(name) for name in truth])
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian / mean[:25] @ jacobian.T)))
    assert list(fit.stderr.values()) == pytest.approx(errors, rel=1e-3)
    np.testing.assert_allclose(fit.forecast(10, draws=2)["cases"]["fitted"], mean, rtol=1e-3)
    fit.save(tmp_path / "fitted.toml")
    saved = epi.load(tmp_path / "fitted.toml")
    assert saved.structure.events == model.structure.events
    assert saved.parameters["beta"] == fit.estimates["beta"]


def test_a_series_that_jumps_dates_its_event_between_two_rows():
    model = epi.Model(
        compartments={"X": 10},
        parameters={"T": 3, "n": 20},
        events={"arrival": {"at": "T", "set": {"X": "X + n"}}},
    )
    table = pd.DataFrame({"x": np.where(DAYS > 21, 500, 10)}, index=DAYS)
    fit = epi.fit(model, table, {"x": "X"}, ["T", "n"], likelihood="poisson")
    assert fit.estimates["n"] == pytest.approx(490)
    assert fit.interval("T") == pytest.approx((20, 22), rel=1e-5)
    assert any('"x" jumps at event "arrival"' in text for text in fit.warnings)


def waiting():
    return epi.Model(
        strata={"age": ["young", "old"], "region": ["north", "south"]},
        compartments={"E": "seeds", "D": {"value": 0, "over": ["region"]}},
        parameters={"seeds": 10, "rate": {"value": [0.1, 0.1], "over": ["age"]}},
        flows={"onset": {"from": "E", "to": "D", "per_capita": "rate", "stages": 2}},
    )


def test_strata_and_stages_are_freed_and_observed_by_label():
    def left(rate):
        return np.exp(-2 * rate * DAYS) * (1 + 2 * rate * DAYS)

    done = 70 * (1 - left(0.1)) + 10 * (1 - left(0.05))
    table = pd.DataFrame({"waiting": 40 * left(0.1), "done": done}, index=DAYS)
    observe = {"waiting": "E[young,north]", "done": "D[south]"}
    settings = {"starts": 1, "spread": "shared", "bounds": {"E[young]": (-5, 500)}}
    fit = epi.fit(waiting(), table, observe, ["E[young]", "rate[old]"], **settings)
    wanted = {"E[young,north]": 40, "E[young,south]": 70, "rate[old]": 0.05}
    assert fit.estimates == pytest.approx(wanted, rel=1e-5)
    assert fit.interval("E[young,north]") == pytest.approx((40, 40), rel=1e-3)


@pytest.mark.parametrize(
    ("text", "free", "settings", "message"),
    [
        ("E[old]", ["seeds"], {}, r'"sum\(E\[old\]\)", or pick one, as in "E\[old,south\]"'),
        ("sum(D)", ["E_2"], {}, 'is a stage. Set "E"'),
        ("sum(D)", ["E[odl]"], {}, 'Did you mean "old"'),
        ("sum(D)", ["E[old]", "E[north]"], {}, r'"E\[old,north\]" twice'),
        ("sum(D)", ["E"], {"bounds": {"E": (-2, -1)}}, "no value it can take"),
    ],
)
def test_labels_that_cannot_be_fitted_are_refused(text, free, settings, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.fit(waiting(), pd.DataFrame({"x": DAYS}, index=DAYS), {"x": text}, free, **settings)
