import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import episim_jax as epi
from episim_jax.sweeps.designs.sampling import PAGE
from tests.builders import sir

MODEL = sir()
UNIT = {"beta": (0, 1), "gamma": (0, 1)}


def spans(model, vary):
    made = epi.design(model, vary)
    return {k: (span.low, span.high) for k, span in zip(made.labels, made.ranges, strict=True)}


def test_samples_are_those_that_scipy_and_numpy_draw_from_the_seed():
    def drawn(kind, count):
        return epi.design(MODEL, UNIT, count, kind=kind, seed=7).to_pandas().to_numpy()

    assert (drawn("lhs", 100) == qmc.LatinHypercube(2, rng=7).random(100)).all()
    assert (drawn("sobol", PAGE + 5) == qmc.Sobol(2, rng=7).random(2 * PAGE)[: PAGE + 5]).all()
    assert (drawn("random", PAGE + 5) == np.random.default_rng(7).random((PAGE + 5, 2))).all()


@pytest.mark.parametrize("count", [PAGE + 1, 2 * PAGE, 3 * PAGE + 777])
def test_a_latin_hypercube_made_in_pages_has_one_point_in_each_interval(count):
    points = epi.design(MODEL, UNIT, count).whole()
    intervals = np.sort(np.floor(points * count), axis=0)
    assert (intervals == np.arange(count)[:, None]).all()
    assert abs(np.corrcoef(points.T)[0, 1]) < 4 / count**0.5


@pytest.mark.parametrize("kind", ["lhs", "sobol", "random", "grid", "saltelli"])
def test_samples_do_not_depend_on_the_size_of_chunks(kind):
    made = epi.design(MODEL, UNIT, 20_000, kind=kind)
    parts = [values for _, values in made.chunks(3072)]
    assert np.array_equal(np.concatenate(parts), made.whole())


@pytest.mark.parametrize("kind", ["lhs", "sobol", "random", "grid"])
def test_a_design_too_large_to_hold_still_gives_its_first_chunk(kind, monkeypatch):
    monkeypatch.setattr("episim_jax.sweeps.memory.available_memory", lambda: 10**9)
    made = epi.design(MODEL, UNIT, 10**9, kind=kind)
    assert next(made.chunks(1024))[1].shape == (1024, 2)
    with pytest.raises(epi.ModelError, match=r"needs 16\.0 GB"):
        made.to_pandas()


def test_a_log_range_is_even_in_the_logarithm():
    beta = epi.design(MODEL, {"beta": (1e-4, 1, "log")}, 400).to_pandas()["beta"]
    assert np.histogram(np.log10(beta), 4, (-4, 0))[0].tolist() == [100] * 4


def test_levels_make_a_grid_with_round_values():
    table = epi.design(MODEL, {"beta": "0.1:0.5:5", "gamma": "1e-3:1/10:3:log"}).to_pandas()
    assert table["beta"].unique().tolist() == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert table["gamma"].tolist() == [0.001, 0.01, 0.1] * 5


@pytest.mark.parametrize(("samples", "size"), [(None, 121), (25, 25), (35, 25), (10**6, 10**6)])
def test_a_grid_fits_its_number_of_samples(samples, size):
    assert len(epi.design(MODEL, UNIT, samples, kind="grid")) == size


def test_a_percentage_keeps_within_bounds_orders_and_shares():
    model = sir(
        parameters={"p": 0.6, "q": 0.35, "k": {"value": 0.9, "bounds": [0.8, 0.95]}, "a": 0.9},
        flows={"loss": {"from": "R", "to": "S", "per_capita": "k * (1 - p - q)"}},
        order="a",
    )
    found = spans(model, dict.fromkeys(["beta", "k", "order", "p", "q", "I"], "20%"))
    assert found["beta"] == pytest.approx((0.24, 0.36))
    assert found["I"] == pytest.approx((0.8, 1.2))
    assert found["k"] == (0.8, 0.95)
    assert found["a"] == pytest.approx((0.72, 1.0))
    assert found["p"][1] + found["q"][1] == pytest.approx(1.0)


def test_a_percentage_varies_each_stratum_around_its_own_value():
    model = sir(strata={"age": ["young", "mid", "old"]}, parameters={"beta": [0.2, 0.0, 0.4]})
    found = spans(model, {"beta": "50%"})
    assert found == {
        "beta[young]": pytest.approx((0.1, 0.3)),
        "beta[old]": pytest.approx((0.2, 0.6)),
    }


def test_a_range_past_the_bounds_is_warned_of():
    with pytest.warns(epi.EpisimWarning, match="outside the model's bounds"):
        epi.design(epi.load("booster"), {"k": (0.5, 1.5)})


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"bta": (0, 1)}, {}, 'Did you mean "beta"'),
        ({"beta": (1, 0)}, {}, "low end must lie below"),
        ({"beta": (0, np.nan)}, {}, "finite"),
        ({"beta": "0:1:log"}, {}, "must start above 0"),
        ({"beta": "0:1:lg"}, {}, 'ends in "lg"'),
        ({"beta": "0:"}, {}, "lacks an end"),
        ({"beta": 0.3}, {}, "LOW:HIGH"),
        ({"beta": (0.1, 0.5, 11)}, {}, "tuple of three"),
        ({"beta": [1, 2, 1]}, {}, "same level twice"),
        ({"beta": "150%"}, {}, "at most 100%"),
        ({"order": (0.5, 1.5)}, {}, r"an order lies in \(0, 1]"),
        ({"order": "0,0.5,1"}, {}, "an order lies in"),
        ({"R": "10%"}, {}, "percentage of 0"),
        ({"I": (1, 2), "I(0)": (1, 2)}, {}, "varied twice"),
        (UNIT, {"kind": "sobel"}, 'Did you mean "sobol"'),
        (UNIT, {"samples": 0}, "whole number"),
        (UNIT, {"samples": 2.5}, "whole number"),
        (UNIT, {"seed": -1}, "whole number"),
        (UNIT, {"samples": 3, "kind": "grid"}, "at least 4 samples"),
        (UNIT, {"scenarios": ["masks"]}, "no scenario"),
        (None, {}, "needs ranges"),
    ],
)
def test_a_bad_design_says_what_to_mend(vary, options, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.design(MODEL, vary, **options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("beta,I(0)\n0.25,2\n1/2,3\n", "utf-8"),
        (",beta,I\r\n0,0.25,2\r\n1,0.5,3\r\n,,\r\n", "utf-8-sig"),
        ("beta;I\n0,25;2\n0,5;3\n", "utf-8"),
        ("beta\tI\n0.25\t2\n0.5\t3\n", "utf-16"),
    ],
)
def test_a_csv_of_samples_is_read_however_it_was_saved(tmp_path, text, encoding):
    (path := tmp_path / "sets.csv").write_bytes(text.encode(encoding))
    table = epi.design(MODEL, path).to_pandas()
    assert table.to_dict("list") == {"beta": [0.25, 0.5], "I": [2, 3]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta,gamma\n1,2\n3,\n", 'row 3, column "gamma" is empty'),
        ("beta,gamma\n1,2\n\n3,high\n", 'row 4, column "gamma"'),
        ("beta,gama\n1,2\n", 'Did you mean "gamma"'),
        ("beta,beta\n1,2\n", "varied twice"),
        ("beta\n0,3\n0,4\n", "Expected 1 fields in line 2"),
        ("beta,gamma\n1,nan\n", 'row 2, column "gamma" is nan'),
        ("beta,gamma\n", "a line for each sample"),
        ("", "a line for each sample"),
    ],
)
def test_a_bad_csv_of_samples_is_refused_with_its_place(tmp_path, text, message):
    (path := tmp_path / "sets.csv").write_text(text)
    with pytest.raises(epi.EpisimError, match=message):
        epi.design(MODEL, path)


def test_dates_among_samples_count_from_the_start():
    model = sir(parameters={"T": 5}, start="2020-03-01")
    table = pd.DataFrame({"T": pd.to_datetime(["2020-03-11", "2020-04-01"])})
    assert epi.design(model, table).whole().ravel().tolist() == [10, 31]
    assert spans(model, {"T": "2020-03-11:2020-04-01"}) == {"T": (10, 31)}


def test_a_design_shows_itself_with_the_users_text_escaped():
    made = epi.design(sir(scenarios={"<b>": {"beta": 1}}), UNIT, scenarios=["<b>"])
    assert "Latin hypercube; 1,024 samples of beta, gamma; seed 0" in repr(made)
    assert "<b>" not in made._repr_html_()
