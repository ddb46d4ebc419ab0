import base64
import html
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from tests.reports.models import MARKUP, TEX, derivative, vaccination


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return epi.report(vaccination(), folder / "report.html", samples=500, files=folder / "files")


@pytest.fixture(scope="module")
def page(written):
    return written.path.read_text("utf-8")


def table(written, name):
    return pd.read_csv(written.path.with_name("files") / f"{name}.csv", index_col=0)


def tags(page):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(page)
    return found


def test_the_findings_are_those_of_the_closed_forms(written):
    reproduction, long_run, _, strongest, remedies = written.findings
    assert written.r0 == pytest.approx(3.2, rel=1e-12)
    assert reproduction.startswith("R₀ is 3.2, so a few cases grow")
    assert "infection stays" in long_run
    assert "110 people infected" in long_run
    assert "+1% for beta, −0.8% for gamma and −0.25% for v" in strongest
    assert "ends the epidemic: beta from 0.5 to below 0.156; gamma from 0.1 to above" in remedies
    assert "v from 0.2 to above 0.75; mu from 0.025 to above 0.3." in remedies


def test_the_peak_is_the_one_that_scipy_finds(written):
    times = np.linspace(0, 200, 20_001)
    curve = solve_ivp(derivative, (0, 200), [799, 1, 200], t_eval=times, rtol=1e-10).y[1]
    assert f"peaks around day {times[curve.argmax()]:.0f}." in written.findings[2]
    assert f"up to {curve.max():.0f} people" in written.findings[2]
    assert "first wave" not in written.findings[2]


def test_the_findings_come_first_and_only_the_fit_is_left_out(written, page):
    sections = [attributes["id"] for tag, attributes in tags(page) if tag == "section"]
    assert sections[0] == "findings"
    assert {"diagram", "equations", "r0", "equilibria", "scenarios", "sweep"} < set(sections)
    assert list(written.omitted) == ["fit"]
    assert "no [fit] table" in page
    assert written.warnings == ()


def test_the_page_holds_its_tables(page):
    assert re.search(r">beta</th><td[^>]*>0\.5</td><td[^>]*>per day</td>", page)


def test_the_page_needs_no_other_file_and_text_stays_text(page):
    found = tags(page)
    assert not {tag for tag, _ in found} & {"script", "link", "iframe", "b"}
    addresses = [v for _, each in found for k, v in each.items() if k in ("src", "href")]
    assert all(address.startswith(("data:image/svg+xml", "#")) for address in addresses)
    assert html.unescape(re.search("<h1>(.*)</h1>", page)[1]) == MARKUP
    for address in addresses:
        if address.startswith("data:"):
            picture = ElementTree.fromstring(base64.b64decode(address.partition(",")[2]))
            assert not [x for x in picture.iter() if x.tag.endswith(("}b", "}script"))]


def test_the_csv_files_hold_every_digit_as_numbers(written):
    levers = table(written, "sensitivity")
    assert list(levers.index) == ["beta", "gamma", "v", "mu"]
    np.testing.assert_allclose(levers["Index"], [1, -0.8, -0.25, -0.2], rtol=1e-10)
    np.testing.assert_allclose(levers["R₀ = 1 at"], [0.15625, 0.375, 0.75, 0.3], rtol=1e-10)
    np.testing.assert_allclose(table(written, "scenarios")["R₀"], [3.2, 0.8, 1.6], rtol=1e-10)
    assert float(table(written, "equilibria").loc["I", "Endemic"]) == pytest.approx(110, rel=1e-9)


def test_the_sweep_has_the_spread_of_r0_that_numpy_gives(written):
    beta, gamma, mu, v = np.random.default_rng(0).uniform(0.8, 1.2, (4, 200_000))
    r0 = 0.5 * beta * (1 - 0.2 * v) / (0.1 * gamma + 0.025 * mu)
    found = table(written, "sweep").iloc[0][["2.5%", "Median", "97.5%"]].astype(float)
    np.testing.assert_allclose(found, np.quantile(r0, [0.025, 0.5, 0.975]), rtol=0.04)


def test_text_stays_text_in_csv_and_latex(written):
    assert table(written, "parameters").loc["beta", "Meaning"] == f"'{TEX}"
    latex = (written.path.with_name("files") / "parameters.tex").read_text("utf-8")
    assert r"\textbackslash{}end\{tabular\} \$x\textasciicircum{} \& 50\% \#\_" in latex
    assert latex.count(r"\end{tabular}") == 1


def test_each_figure_is_a_file_in_three_formats(written):
    files = {path.name: path for path in written.files}
    for name in ("diagram", "trajectories", "sensitivity", "map", "bifurcation", "sweep"):
        for suffix, start in (("pdf", b"%PDF"), ("png", b"\x89PNG"), ("svg", b"<?xml")):
            assert files[f"{name}.{suffix}"].read_bytes().startswith(start)


def test_a_report_opens_no_pyplot_figure(written):
    from matplotlib import pyplot

    assert pyplot.get_fignums() == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"path": "report.pdf"}, "must end in .html"),
        ({"path": "nowhere/report.html"}, "there is no folder"),
        ({"samples": -1}, "samples must be a whole number"),
        ({"period": -1}, "period must be"),
        ({"days": 0}, "days must be a positive number"),
        ({"scenario": "mask"}, 'Did you mean "masks"'),
        ({"changes": {"bta": 1}}, 'Did you mean "beta"'),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(epi.EpisimError, match=message):
        epi.report(vaccination(), progress=lambda *_: pytest.fail("work began"), **arguments)
    assert list(tmp_path.iterdir()) == []


# The report's own policy forbids scripts, so a page beside it does the measuring.
_FRAME = """<iframe src="report.html" width="420" onload="
  const page = this.contentDocument, all = name => [...page.querySelectorAll(name)];
  document.body.textContent = [
    page.title.startsWith('</title>'),
    all('img').length > 5 && all('img').every(image => image.naturalWidth > 0),
    all('mfrac').every(x => x.children[0].getBoundingClientRect().bottom
                            <= x.children[1].getBoundingClientRect().top),
    page.documentElement.scrollWidth <= page.documentElement.clientWidth,
  ].join();
"></iframe>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_chromium_draws_the_figures_and_fractions_within_a_narrow_screen(written, tmp_path):
    frame = written.path.with_name("frame.html")
    frame.write_text(_FRAME, encoding="utf-8")
    command = ["chromium", "--headless", "--disable-gpu", "--disable-background-networking"]
    command += [f"--user-data-dir={tmp_path}", "--allow-file-access-from-files"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    done = subprocess.run(
        [*command, "--dump-dom", frame.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "<body>true,true,true,true" in done.stdout, done.stderr
