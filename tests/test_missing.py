"""Incomplete rows are refused, or left out and counted."""

import numpy as np
import pandas as pd
import pytest
from scipy import io
from test_tables import CLEAN, HEAD, ROWS, lines, read, write

from cadmm_cvx import DataError

MARKERS = ["", " ", "NA", "N/A", "n.a.", "<NA>", "NaN", "-nan", "?", ".", "#N/A", "#NV", "#DIV/0!"]
MARKERS += ["#SPILL!", "null", "NULL", "None", r"\N", "-", "—"]
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "de": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=",", na_rep="NA"),
    "tsv": lambda table, path: table.to_csv(path, index=False, sep="\t"),
    "txt": lambda table, path: table.to_csv(path, index=False, sep=" ", na_rep="?"),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "npy": lambda table, path: np.save(path, table.to_records(index=False)),
    "npz": lambda table, path: np.savez(path, **table),
    "mat": lambda table, path: io.savemat(path, {name: table[name].to_numpy() for name in table}),
}


@pytest.mark.parametrize("marker", MARKERS)
def test_a_marker_is_refused_until_its_row_may_go(marker, tmp_path):
    path = write(tmp_path, lines(HEAD, f"{marker},1,2", ROWS[0], f"3,4,{marker}", *ROWS[1:]))
    with pytest.raises(DataError, match="row 2, column 'größe'.*--missing drop"):
        read(path)
    table, notes = read(path, missing="drop")
    pd.testing.assert_frame_equal(table, CLEAN, check_exact=True)
    assert "2 incomplete rows of 5 (rows 2, 4;" in notes


@pytest.mark.parametrize("form", WRITERS)
def test_every_format_loses_the_rows_that_pandas_drops(form, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / f"gaps.{form}"
    for share in (0.05, 0.2, 0.4):
        table = pd.DataFrame(rng.integers(-999, 999, (60, 4)) / 16, columns=list("abcy"))
        table = table.mask(rng.random(table.shape) < share).dropna(how="all")
        WRITERS[form](table, path)
        with pytest.raises(DataError, match="'missing' to 'drop'"):
            read(path)
        found, notes = read(path, missing="drop")
        pd.testing.assert_frame_equal(found, table.dropna().reset_index(drop=True))
        assert f"left out {len(table) - len(found)} incomplete rows of {len(table)}" in notes
        assert len(read(path, missing="drop", drop="b")[0]) == len(table[["a", "c", "y"]].dropna())


@pytest.mark.parametrize("row", ["1,abc,3", "NA,abc,3", "1,inf,3", "####,2,3", "1,2,3,4", "Total"])
def test_what_is_no_gap_is_still_refused(row, tmp_path):
    with pytest.raises(DataError, match="row 5"):
        read(write(tmp_path, lines(HEAD, *ROWS, row)), missing="drop")


def test_a_short_row_is_incomplete(tmp_path):
    table, notes = read(write(tmp_path, lines(HEAD, *ROWS, "5,6")), missing="drop", drop="y")
    pd.testing.assert_frame_equal(table, CLEAN[["größe", "b"]])
    assert "1 incomplete row of 4 (row 5;" in notes


def test_a_header_that_makes_every_row_short_is_blamed(tmp_path):
    with pytest.raises(DataError, match="Put names that hold spaces in quotes"):
        read(write(tmp_path, "air flow y\n5 2\n7 3\n"), missing="drop")


def test_the_column_that_empties_the_table_is_named(tmp_path):
    with pytest.raises(DataError, match="no row is complete.*column 'b'"):
        read(write(tmp_path, "a,b,y\n5,,1\n7,NA,\n"), missing="drop")


def test_a_complete_table_gets_no_note_and_an_unknown_choice_is_refused(tmp_path):
    path = write(tmp_path, lines(HEAD, *ROWS))
    assert not read(path, missing="drop")[1]
    with pytest.raises(DataError, match="'refuse' or 'drop', not 'skip'"):
        read(path, missing="skip")
