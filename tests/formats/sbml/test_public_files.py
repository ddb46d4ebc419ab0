"""The SBML Test Suite, and epidemic models from BioModels."""

import contextlib

import numpy as np
import pytest

import episim_jax as epi
from tests.formats.sbml.documents import (
    assert_same,
    check_suite_case,
    integrated,
    libsbml,
    road_run,
)

DAYS = np.linspace(0, 120, 38)


def suite(data):
    paths = sorted(data.glob("sbml-test-suite/*/*-sbml-l3v2.xml"))
    assert paths
    return paths


def test_every_suite_case_passes(data):
    for path in suite(data):
        check_suite_case(path.parent, path, lambda ts, p=path: integrated(epi.load(p), ts))


@pytest.mark.parametrize("cases", ["00484", pytest.param("", marks=pytest.mark.slow, id="all")])
def test_suite_cases_pass_through_simulate(data, cases):
    for path in (path for path in suite(data) if path.name.startswith(cases)):
        check_suite_case(path.parent, path, lambda ts, p=path: epi.simulate(epi.load(p), ts))


@pytest.mark.parametrize("cases", ["01696", pytest.param("", marks=pytest.mark.slow, id="all")])
def test_suite_cases_of_events_and_submodels_pass(data, cases):
    paths = sorted(data.glob(f"sbml-events/{cases}*/*-sbml-l3v2.xml"))
    assert paths
    for path in paths:
        check_suite_case(path.parent, path, lambda ts, p=path: epi.simulate(epi.load(p), ts))


@pytest.mark.parametrize(("level", "version"), [(1, 2), (2, 1), (2, 4), (3, 1)])
def test_suite_cases_pass_at_earlier_levels(data, load, level, version):
    converted = 0
    for path in suite(data)[::3]:
        source = libsbml.readSBMLFromFile(str(path))
        # Level 1 cannot say that a species stands for its amount.
        amounts = any(s.getHasOnlySubstanceUnits() for s in source.getModel().getListOfSpecies())
        if not (level == 1 and amounts) and source.setLevelAndVersion(level, version, False):
            model = load(libsbml.writeSBMLToString(source))
            check_suite_case(path.parent, path, lambda ts, m=model: integrated(m, ts))
            converted += 1
    assert converted >= 5


def biomodel(data, number, **options):
    path = data / f"biomodels/BIOMD0000000{number}.xml"
    idle = pytest.warns(epi.EpisimWarning, match="Peak_time_record_start.*never fires")
    with idle if number == 956 else contextlib.nullcontext():
        return epi.load(path, **options), path.read_text(encoding="utf-8")


@pytest.mark.parametrize("number", [715, 955, 956, 957, 958, 964, 974, 991])
@pytest.mark.parametrize("solve", [integrated, pytest.param(epi.simulate, marks=pytest.mark.slow)])
def test_biomodels_agree_with_libroadrunner(data, number, solve):
    model, text = biomodel(data, number)
    assert_same(solve(model, DAYS), road_run(text, DAYS))


def test_events_switched_on_by_a_parameter_agree_with_libroadrunner(data):
    model, text = biomodel(data, 956)
    run = epi.simulate(model.replace(Trigger_Lockdown=1), DAYS)
    expected = road_run(text, DAYS, Trigger_Lockdown=1)
    assert np.ptp(expected["Ro"]) == pytest.approx(1.35)
    assert_same(run, {name: expected[name] for name in (*model.compartments, "Ro")})


def test_infected_gives_a_biomodel_its_r0(data):
    infected = ["Infected", "Diagnosed", "Ailing", "Recognized", "Threatened"]
    model, _ = biomodel(data, 955, infected=infected)
    r1, r2, r3, r4 = 0.171 + 0.125 + 0.034, 0.125 + 0.034, 0.371 + 0.017 + 0.017, 0.027 + 0.017
    diagnosed, ailing = 0.171 / r2, 0.125 / r3
    recognized = (0.125 * diagnosed + 0.371 * ailing) / r4
    each = (0.57 + 0.011 * diagnosed + 0.456 * ailing + 0.011 * recognized) / r1
    assert epi.r0(model) == pytest.approx(each * float(model.initial_state.sum()), rel=1e-9)
