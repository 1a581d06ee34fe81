"""Row numbers are no feature, and a feature is not taken for row numbers."""

import io

import numpy as np
import pandas as pd
import pytest
from test_tables import lines, read, write

from cadmm_cvx import DataError, split_target

pytestmark = pytest.mark.filterwarnings("error")

HEIGHTS, WEIGHTS = [58, 59, 61, 65], [115, 117, 120, 131]
NAMES = ["rownames", "row.names", "Row.names", "ID", "id", "patient_id", "PassengerId", "index"]
NAMES += ["Unnamed: 0", "...1", "X", "obs", "No.", "Nr", "row", "case", "#", "Row Number", "S.No"]


def text(name, values, rows=slice(None)):
    cells = list(zip(values, HEIGHTS, WEIGHTS, strict=True))[rows]
    return lines(f"{name},height,y", *(",".join(map(str, row)) for row in cells))


def features(table, target="y"):
    return list(split_target(table, target)[0])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("rownames,height,y\n1,58,115\n2,59,117\n3,61,120\n", ["height"]),
        ("ID,height,y\n1,58,115\n2,59,117\n3,61,120\n", ["height"]),
        ("a   b\ty\n18.0   8\t1\n15.0   6\t2\n11.5   4\t4\n", ["a", "b"]),
        ("height,ID,y\n58,1,115\n59,2,117\n61,3,120\n", ["height"]),
        ("X.1,X,height,y\n1,1,58,115\n2,2,59,117\n3,3,61,120\n", ["height"]),
        ("X,y\n1,115\n2,117\n3,120\n", ["X"]),
        ("X,Z,y\n1,5,115\n2,3,117\n3,8,120\n", ["X", "Z"]),
    ],
)
def test_the_features_of_small_files(content, expected, tmp_path):
    assert features(read(write(tmp_path, content))[0]) == expected


@pytest.mark.parametrize("name", NAMES)
def test_every_stretch_of_row_numbers_is_no_feature(name, tmp_path):
    for start in (0, 1, 5001):
        for rows in (slice(None), slice(1, 3), slice(3, 4)):
            table, notes = read(write(tmp_path, text(name, range(start, start + 4), rows)))
            assert features(table) == features(table.iloc[:0]) == ["height"]
            assert repr(name) in notes
    path = write(tmp_path, text(name, range(4)))
    table, notes = read(path, columns=[name, "height", "y"])
    assert features(table) == [name, "height"] and not notes
    table, notes = read(path, drop=[name])
    assert list(table) == ["height", "y"] and not notes


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("rownames", [2, 7, 30, 31]),
        ("rownames", [1, 2, "new", 4]),
        ("rownames", [1, 1.1, 2, 2.1]),
        ("rownames", ["Mazda RX4", "Valiant", "NA", "Merc 240D"]),
        ("ID", [842302, 842517, 8510426, 91544]),
        ("ID", ["P1", "P2", "P3", "P4"]),
        ("index", [2, 0, 1, 7]),
        ("X", ["Ely", "Rye", "Hay", "Wem"]),
    ],
)
def test_labels_need_not_count(name, values, tmp_path):
    path = write(tmp_path, text(name, values))
    table, notes = read(path)
    assert split_target(table, "y")[0].to_dict("list") == {"height": HEIGHTS}
    assert repr(name) in notes and not read(path, drop=name)[1]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", [1, 2, 3, 4]),
        ("t", [0, 1, 2, 3]),
        ("acid", [1, 2, 3, 4]),
        ("year", [1990, 1991, 1992, 1993]),
        ("X", [10, 20, 30, 40]),
        ("index", [1.33, 1.5, 1.52, 2.42]),
        ("case", [0, 1, 1, 0]),
        ("row", [1, 1, 2, 2]),
        ("ID", [0.5, 0.75, 1, 1.5]),
    ],
)
def test_a_feature_stays_and_is_doubted_only_if_it_counts(name, values, tmp_path):
    table, notes = read(write(tmp_path, text(name, values)))
    assert features(table) == [name, "height"]
    assert f"{name!r}, which merely counts" in notes if name in ("x", "t", "acid") else not notes


@pytest.mark.parametrize(
    ("name", "values"), [("ID", [1, 1, 2, 2]), ("index", [100, 104, 110, 111])]
)
def test_what_may_be_labels_stays_with_a_warning(name, values, tmp_path):
    table, notes = read(write(tmp_path, text(name, values)))
    assert features(table) == [name, "height"] and f"kept {name!r}" in notes


@pytest.mark.parametrize(("name", "values"), [("ID", [1, 2, 3, "Total"]), ("case", list("yyny"))])
def test_other_text_under_such_a_name_is_refused(name, values, tmp_path):
    with pytest.raises(DataError, match=f"column '{name}'"):
        read(write(tmp_path, text(name, values)))


def test_the_table_keeps_its_numbers_and_they_can_be_the_target(tmp_path):
    table, _ = read(write(tmp_path, text("ID", [1, 2, 3, 4])))
    assert list(table["ID"]) == list(split_target(table, "id")[1]) == [1, 2, 3, 4]
    assert features(table, "id") == ["height", "y"]
    assert features(table.drop(columns="ID")) == ["height"]


def test_rows_are_counted_before_any_is_left_out(tmp_path):
    content = lines("X,t,height,y", "1,0,58,115", "2,1,,117", "3,2,61,120", "4,3,62,NA", "5,4,7,8")
    table, notes = read(write(tmp_path, content), missing="drop")
    assert features(table) == ["t", "height"] and "'t', which merely counts" in notes


def test_workbooks_and_arrays_are_judged_too(tmp_path):
    table = pd.DataFrame({"id": [1, 2, 3, 4], "height": HEIGHTS, "y": WEIGHTS})
    table.to_excel(tmp_path / "a.xlsx", index=False)
    np.savez(tmp_path / "a.npz", **table)
    for name in ("a.xlsx", "a.npz"):
        assert features(read(tmp_path / name)[0]) == ["height"]


@pytest.mark.parametrize("values", [range(4), list("abcd")])
def test_a_table_from_elsewhere_is_judged_when_it_is_split(values):
    table = pd.read_csv(io.StringIO(text("", values)))
    with pytest.warns(UserWarning, match="'Unnamed: 0'"):
        assert features(table) == ["height"]
