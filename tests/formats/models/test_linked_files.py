import os

import pytest

import episim_jax as epi

AGES = 'age = ["young", "old"]'
MATRIX = [[10, 3], [1, 5]]


@pytest.fixture
def load(tmp_path):
    """Loads a model whose parameter x has these keys beside the name of a file."""

    def with_file(content, keys="", strata=AGES, name="data/x.csv"):
        (tmp_path / "data").mkdir(exist_ok=True)
        (tmp_path / "data/x.csv").write_text(content, encoding="utf-8")
        (tmp_path / "m.toml").write_text(
            f"start = 2020-03-01\ncompartments.S = 1\nflows.out = {{ from = 'S', rate = 0 }}\n"
            f"parameters.x = {{ file = '{name}'{keys and ', '}{keys} }}\n[strata]\n{strata}"
        )
        return epi.load(tmp_path / "m.toml")

    return with_file


@pytest.mark.parametrize(
    "content",
    [
        "10,3\n1,5\n",
        "\ufeff10,0;3,0\r\n1,0;5,0\r\n",
        "# contacts a day\n10 3\n 1 5\n",
        "young,old\n10,3\n1,5\n",
        "old,young\n5,1\n3,10\n",
        "old,5,1\nyoung,3,10\n",
        ",young,old\nyoung,10,3\nold,1,5\n",
        "Contacts in 2020\n\nage,Old,Young\nyoung,3,10\nold,5,1\n",
        ",0,1\n0,10,3\n1,1,5\n",
        "0,1\n10,3\n1,5\n",
        '"","V1","V2"\n"1",10,3\n"2",1,5\n',
        '"young" "old"\n"young" 10 3\n"old" 1 5\n',
        "10,3,\n1,5,\n",
    ],
)
def test_a_matrix_is_the_same_however_it_is_labelled(load, content):
    assert load(content).parameters["x"].tolist() == MATRIX


def test_a_matrix_is_never_taken_for_its_own_labels(load):
    assert load("0,1\n1,0\n").parameters["x"].tolist() == [[0, 1], [1, 0]]
    assert load("1,2\n2,1\n", strata="age = [1, 2]").parameters["x"].tolist() == [[1, 2], [2, 1]]


def test_a_matrix_can_be_turned_and_described(load):
    model = load("10,1\n3,5\n", "transpose = true, about = 'contacts'", name="data\\x.csv")
    assert model.parameters["x"].tolist() == MATRIX
    assert model.structure.note("x").about == "contacts"


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("1000\n3000\n", ""),
        ("1000,3000\n", ""),
        ("size\n1000\n3000\n", ""),
        ("old,young\n3000,1000\n", ""),
        ("old,3000\nyoung,1000\n", ""),
        ("age,size\nold,3000\nyoung,1000\n", ""),
        ("age,share,Size\nold,0.75,3000\nyoung,0.25,1000\n", "column = 'size'"),
        ("size,age\n3000,old\n1000,young\n", "column = 'size'"),
    ],
)
def test_a_list_is_put_in_the_order_of_the_strata(load, content, keys):
    assert load(content, keys).parameters["x"].tolist() == [1000, 3000]


def test_labels_that_are_not_the_strata_are_pointed_out(load):
    with pytest.warns(epi.EpisimWarning, match="rows are children, adults.*file's order"):
        assert load("children,1\nadults,2\n").parameters["x"].tolist() == [1, 2]


@pytest.mark.parametrize(
    "content",
    [
        "0-14,1\n15+,2\n",
        "band,size\n0-14,1\n15+,2\n",
        ",0-14,15+\n0-14,1,2\n15+,3,4\n",
        "0-14,15+\n1,2\n3,4\n",
    ],
)
def test_strata_take_their_labels_from_a_file(load, content):
    model = load(content, strata="age = { file = 'data/x.csv' }")
    assert model.compartments == ("S[0-14]", "S[15+]")


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("day,x\n0,1\n5,\n20,0.5\n", "column = 'x'"),
        ("Datum;x;y\n21.03.2020;0,5;7\n01.03.2020;1;7\n", "column = 'x', time = 'Datum'"),
        ("d,x,p\n2020-03-01,1,a\n2020-03-01,9,b\n2020-03-21,0.5,a\n", "time = 'd', where.p = 'a'"),
    ],
)
def test_a_column_over_time_becomes_a_table(load, content, keys):
    model = load(content, keys, strata="")
    assert model.structure.table_of["x"].times == (0, 20)
    assert model.parameters["x"].tolist() == [1, 0.5]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("1,2,3\n4,5,6\n7,8,9\n", "", "line 4.*is a 3 by 3 matrix.*2 strata"),
        ("10,3\n1,five\n", "", 'x.csv, line 2, column "column 2": "five" is not a number'),
        ("10,3\n1\n", "", "line 2.*the cell is empty"),
        ("old,1\nyuong,2\n", "", "Spell them alike"),
        ("a,b\n1,2\n3,4\n", "column = 'c'", 'no column "c"'),
        ("1\n2\n", "colum = 'c'", 'Did you mean "column"'),
        ("d,x\n03/04/2020,1\n", "interpolate = 'step'", 'date_order = "dmy"'),
        ("t,x,y\n0,1,2\n", "interpolate = 'step'", "several series"),
    ],
)
def test_a_faulty_file_is_explained(load, content, keys, message):
    with pytest.raises(epi.ModelError, match=message):
        load(content, keys)


@pytest.mark.parametrize(
    ("name", "message"),
    [("data/y.csv", 'Did you mean "x.csv"'), ("file://x.csv", "only a file"), ("data", "ordinary")],
)
def test_only_an_ordinary_file_is_opened(load, name, message):
    with pytest.raises(epi.ModelError, match=message):
        load("1\n2\n", name=name)


def test_a_study_finds_its_data_after_its_folder_is_moved(tmp_path):
    (tmp_path / "a").mkdir()
    model = epi.Model(
        compartments={"S": 1}, equations={"S": "0"}, fit={"file": tmp_path / "a/cases.csv"}
    )
    epi.save(model, tmp_path / "a/m.toml")
    (tmp_path / "a").rename(tmp_path / "b")
    found = epi.load(tmp_path / "b/m.toml").structure.settings("fit")["file"]
    assert found == os.path.realpath(tmp_path / "b/cases.csv")


def test_a_table_over_time_takes_the_keys_for_weeks_and_marks(load):
    content = "year,week,x\n2020,10,-\n2020,11,<5\n2020,12,4\n"
    with pytest.raises(epi.ModelError, match='missing = "<5"'):
        load(content, "column = 'x'", strata="")
    model = load(content, "column = 'x', weeks = 'mmwr', zero = '-', missing = ['<5']", strata="")
    # The model starts on Sunday 1 March 2020, as MMWR week 10 does.
    assert model.structure.table_of["x"].times == (0, 14)
    assert model.parameters["x"].tolist() == [0, 4]
