"""The findings on each family of models, against SciPy's runs and R0 by hand."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

from tests.families import FAMILIES, example
from tests.reports.models import words

NUMBER = r"(\d[\d,.]*(?<![,.])(?:×10[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)?|10[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)(?![⁻⁰¹²³⁴⁵⁶⁷⁸⁹])"
DAYS = 400


def read(text):
    text = re.sub("^10(?=[⁻¹])", "1×10", text.replace(",", ""))
    return float(text.replace("×10", "e").translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")))


def infected_hosts(case, times):
    names = set(case.family.hosts) & set(case.model.infected)
    return case.run(times)[:, [name in names for name in case.model.compartments]].sum(axis=1)


@pytest.fixture(
    scope="module", params=[(name, seed) for name in FAMILIES for seed in (0, 1)], ids=str
)
def told(request):
    case = example(*request.param)
    return case, words(case.model, DAYS)


def test_r0_and_its_side_of_1_are_those_by_hand(told):
    case, found = told
    headline = found[0].partition(". ")[0]
    assert read(re.match(f"R₀ is {NUMBER}", headline)[1]) == pytest.approx(case.r0, rel=5e-3)
    assert ("grow" in headline) == (case.r0 > 1)
    assert case.r0 < 1 or "R₀ below 1" not in " ".join(found[:3])


def test_the_peak_counts_the_hosts_alone(told):
    case, found = told
    sizes = re.findall(NUMBER, re.search(r"It goes from (.*?) on day", found[2])[1])
    curve = infected_hosts(case, np.linspace(0, DAYS, 4001))
    assert max(map(read, sizes)) == pytest.approx(curve.max(), rel=6e-3)


def test_the_long_run_is_where_scipy_ends(told):
    case, found = told
    curve = infected_hosts(case, np.linspace(0, 30_000, 3001))
    size = case.run([0, 30_000])[-1].sum() if case.model.name == "growing" else curve.max()
    assert ("stay" in found[1].partition(". ")[0]) == (curve[-100:].max() > 1e-6 * size)
    if level := re.search(f"equilibrium with {NUMBER}", found[1]):
        assert read(level[1]) == pytest.approx(curve[-1], rel=6e-3)


def test_each_printed_threshold_is_just_on_its_safe_side(told):
    case, found = told
    moves = re.findall(rf"(\w+) from \S+ to (?:above|below) {NUMBER}", found[4])
    assert moves
    for name, value in moves:
        r0 = case.family.r0(SimpleNamespace(**case.values | {name: read(value)}))
        assert 0 <= (r0 - 1) * np.sign(1 - case.r0) < 0.02, name
