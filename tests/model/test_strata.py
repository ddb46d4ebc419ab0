import jax
import numpy as np
import pytest

import episim_jax as epi
from episim_jax.formats.models.model_file import from_toml
from tests.builders import sir

CONTACTS = np.array([[10.0, 3.0], [1.0, 5.0]])


def mixing(contacts=CONTACTS, sizes=(1000, 3000), force="C @ (I / N)", **derived):
    seeds = np.eye(len(sizes))[0]
    return sir(
        strata={"group": [f"g{k}" for k in range(len(sizes))]},
        compartments={"S": np.array(sizes) - seeds, "I": seeds},
        parameters={"C": contacts, "beta": 0.05, "gamma": 0.25, "N0": list(sizes)},
        derived=derived,
        flows={"infection": {"from": "S", "to": "I", "per_capita": f"beta * ({force})"}},
    )


def test_a_row_holds_the_contacts_that_one_person_makes():
    run = epi.simulate(mixing(), [0.0, 600.0])
    attack = 1 - np.asarray(run.ys)[-1, :2] / [1000, 3000]
    assert attack == pytest.approx([0.867970, 0.479639], abs=1e-6)


@pytest.mark.parametrize("force", ["C @ (I / N)", "(2 * C) @ (I / N0)", "C @ share"])
def test_a_transposed_matrix_is_pointed_out(force):
    with pytest.warns(epi.EpisimWarning, match="better transposed"):
        mixing(CONTACTS.T, force=force, share="I / N")


def test_a_matrix_on_the_right_is_judged_by_its_columns():
    mixing(CONTACTS.T, force="(I / N) @ C")
    with pytest.warns(epi.EpisimWarning, match="better transposed"):
        mixing(force="(I / N) @ C")


def test_replacing_the_matrix_checks_it_again():
    with pytest.warns(epi.EpisimWarning, match="better transposed"):
        mixing().replace(C=CONTACTS.T)


@pytest.mark.parametrize("force", ["C @ I", "(C @ I) / N", "C @ (I / sum(N))"])
def test_a_matrix_of_other_things_is_not_judged(force, recwarn):
    mixing(CONTACTS.T, force=force)
    assert not recwarn


def test_a_published_matrix_passes_and_its_transpose_does_not(data, recwarn):
    ages = np.loadtxt(data / "contacts/indonesia_ages.csv", delimiter=",", skiprows=1, usecols=1)
    text = f"""
        strata.age = {list(range(0, 80, 5))}
        compartments = {{ S = {np.add.reduceat(ages, range(0, 80, 5)).tolist()}, I = 1 }}
        parameters.C = {{ file = "indonesia_matrix.csv" }}
        flows.infection = {{ from = "S", to = "I", per_capita = "C @ (I / (S + I))" }}
    """
    model = from_toml(text, data / "contacts/model.toml")
    assert not recwarn
    with pytest.warns(epi.EpisimWarning, match="better transposed"):
        model.replace(C=np.asarray(model.parameters["C"]).T)


def test_the_program_does_not_grow_with_the_number_of_strata():
    def lines(size):
        model = mixing(np.ones((size, size)), [1000] * size, "(t < N0) * (C @ (I / N))")
        program = jax.jit(lambda m: epi.simulate(m, [0.0, 1.0]).ys).lower(model).as_text()
        return program.count("\n")

    # Past a size, products and inverses are calls to a library, which are shorter.
    assert lines(160) <= lines(16)
