import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import episim_jax as epi
from episim_jax import plot
from tests.builders import sir
from tests.families import example
from tests.reports.models import vaccination

TIMES = np.linspace(0, 200, 1201)


@pytest.fixture(scope="module")
def model():
    return vaccination()


@pytest.fixture(scope="module")
def run(model):
    return epi.simulate(model, TIMES)


@pytest.fixture(scope="module")
def swept(model):
    design = epi.design(model, {"beta": "20%", "gamma": "20%"}, 200)
    return epi.sweep(model, design, range(41), ["I", "peak(I)"])


@pytest.fixture(scope="module")
def fitted():
    return epi.fit(epi.load("flu-1978"))


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_without_axes_a_plot_makes_its_own(run):
    ax = plot.trajectories(run)
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


def test_trajectories_have_units_on_both_axes(run, ax):
    assert plot.trajectories(run, ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (days)", "Size (people)")
    np.testing.assert_array_equal(curves(ax)["I"][:, 1], np.asarray(run.ys)[:, 1])
    assert ax.get_yscale() == "linear"


def test_curves_of_very_different_size_get_a_log_axis(model, ax):
    plot.trajectories(epi.simulate(model.replace(beta=0.1), TIMES), ax=ax)
    assert ax.get_yscale() == "log"
    assert ax.get_ylim()[0] < 1 < 800 < ax.get_ylim()[1]


def test_a_model_with_a_start_is_drawn_against_dates(run, ax):
    dated = epi.Trajectory(run.ts, run.ys, run.ok, run.steps, sir(start="2020-03-01"))
    plot.trajectories(dated, ax=ax)
    assert ax.get_xlabel() == "Date"
    assert ax.lines[0].get_xdata()[-1] == np.datetime64("2020-09-17")


def test_scenarios_end_at_their_own_equilibria(model, ax):
    assert plot.scenarios(model, times=10 * TIMES, ax=ax) is ax
    ends = [curve[-1, 1] for curve in curves(ax).values()]
    np.testing.assert_allclose(ends, [110, 0, 30], atol=1e-4)


def test_the_infected_are_the_hosts_and_vectors_have_not_their_unit(ax):
    case = example("vectors")
    model = epi.Model(parameters=case.values, unit="people", **case.family.sections)
    run = epi.Trajectory(TIMES, case.run(TIMES), True, 0, model)
    plot.scenarios({"only": run}, ax=ax)
    np.testing.assert_array_equal(curves(ax)["only"][:, 1], run.ys[:, 3])
    assert ax.get_ylabel() == "Ih (people)"
    assert plot.trajectories(run, "Iv", ax=ax).get_ylabel() == "Iv"
    assert plot.trajectories(run, ax=ax).get_ylabel() == "Size"


def test_a_phase_portrait_marks_the_equilibria(model, run, ax):
    assert plot.phase_portrait(run, "S", "I", equilibria=epi.equilibria(model), ax=ax) is ax
    np.testing.assert_allclose(curves(ax)["endemic, stable"], [[250, 110]])
    np.testing.assert_allclose(curves(ax)["disease-free, unstable"], [[800, 0]])


@pytest.mark.parametrize("name", ["protection", "waning", "two-dose", "fractional", "booster"])
def test_no_texts_of_a_flow_diagram_overlap(name):
    model = epi.load(name)
    ax = plot.flow_diagram(model)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent().padded(-1) for text in ax.texts]
    pyplot.close(ax.figure)
    assert set(model.compartments) <= {text.get_text() for text in ax.texts}
    assert not [(a, b) for k, a in enumerate(boxes) for b in boxes[:k] if a.overlaps(b)]


def test_sensitivity_bars_fall_in_size(model, ax):
    assert plot.sensitivity(model, ax=ax) is ax
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [1, -0.8, -0.25, -0.2])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["beta", "gamma", "v", "mu"]


def test_the_wedge_has_matignons_angle(model, ax):
    assert plot.eigenvalues(model.replace(order=0.6), epi.equilibria(model), ax=ax) is ax
    x, y = ax.patches[0].get_xy()[1]
    assert np.arctan2(y, x) == pytest.approx(0.6 * np.pi / 2)
    np.testing.assert_allclose(curves(ax)["disease-free, unstable"][0], [0.275, 0])


def test_the_endemic_branch_is_the_closed_form(model, ax):
    assert plot.bifurcation(model, "beta", ax=ax) is ax
    beta, infected = curves(ax)["endemic, stable"].T
    np.testing.assert_allclose(infected, 25 * (6.4 * beta - 1) / beta, atol=1e-3)
    np.testing.assert_allclose(curves(ax)["R₀ = 1"], [[0.15625, 0]])


def test_only_the_fitter_strain_leaves_the_disease_free_branch_at_r0_1(ax):
    model = example("strains").model.replace(gamma=0.1, ratio=2)
    plot.bifurcation(model, epi.bifurcation(model, "beta", (0.02, 0.2)), ax=ax)
    np.testing.assert_allclose(curves(ax)["R₀ = 1"], [[0.05, 0]], atol=1e-9)
    np.testing.assert_allclose(curves(ax)["branches cross"], [[0.1, 0]], atol=1e-9)


def test_the_line_of_a_map_is_where_r0_is_1(model, ax):
    grid = epi.design(model, {"beta": "0.1:0.5:30", "v": "0:0.9:20"})
    assert plot.parameter_map(epi.sweep(model, grid, outputs="r0"), ax=ax) is ax
    beta, v = ax.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(beta * (1 - v) / 0.125, 1, rtol=1e-9)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("beta (per day)", "v")


def test_bands_lie_around_the_median(swept, ax):
    assert plot.bands(swept, "I", ax=ax) is ax
    np.testing.assert_allclose(curves(ax)["median"][:, 1], swept["I"].median("sample"))
    top = ax.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float(swept["I"].quantile(0.975, "sample").max()))


def test_early_growth_rises_with_beta_and_falls_with_gamma(swept, ax):
    assert plot.prcc(swept, "I", ax=ax) is ax
    assert curves(ax)["beta"][5, 1] > 0.9
    assert curves(ax)["gamma"][5, 1] < -0.8


def test_a_fit_is_drawn_with_its_data_bands_and_residuals(fitted, ax):
    assert plot.fit(fitted, ax=ax) is ax
    assert curves(ax)["observed"][:6, 1].tolist() == [3, 8, 26, 76, 225, 298]
    assert len(ax.collections) == 2
    (strip,) = ax.child_axes
    assert (strip.get_xlabel(), len(strip.lines[-1].get_ydata())) == ("Date", 14)


def test_a_profile_is_lowest_at_the_least_squares_estimate(fitted, ax):
    assert plot.profile(fitted, "beta", ax=ax) is ax
    values, deviance = curves(ax)["profile"].T
    assert values[deviance.argmin()] == pytest.approx(1.669226, rel=1e-5)


def test_wrong_input_says_what_to_give(model, run, swept, ax, tmp_path):
    for draw, message in [
        (lambda: plot.trajectories(model), "expected a run from simulate"),
        (lambda: plot.trajectories(run, scale="logg", ax=ax), 'Did you mean "log"'),
        (lambda: plot.bands(swept, "peak(I)"), "need a series over time"),
        (lambda: plot.parameter_map(swept, "peak(I)"), "needs a grid over two parameters"),
        (lambda: plot.fit(run), "expected the result of fit"),
        (lambda: plot.save_figure(ax, tmp_path / "a.bmp"), "must end in .png, .svg or .pdf"),
    ]:
        with pytest.raises(epi.EpisimError, match=message):
            draw()


def test_notebooks_show_models_and_results_as_tables(model, run, swept, fitted):
    points = epi.equilibria(model)
    results = [model, run, swept, fitted, points, points[0], epi.stability(model, points[1])]
    results += [epi.next_generation(model), epi.sensitivity(model)]
    for result in results:
        shown = result._repr_html_()
        assert "<table" in shown or "xr-wrap" in shown
        assert "<script" not in shown
