"""The table reader gives the clean file's numbers, or says where the file is at fault."""

import bz2
import gzip
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import io, sparse

from cadmm_cvx.data.tables import DataError, read_table, split_target

CLEAN = pd.DataFrame({"größe": [1.5, -2.0, 1234.25], "b": [10.0, 20.0, 30.0], "y": [0.1, 7.0, 9.0]})
TEXT = "größe,b,y\n1.5,10,0.1\n-2,20,7\n1234.25,30,9\n"
HEAD, *ROWS = TEXT.splitlines()
GERMAN = TEXT.replace(",", ";").replace(".", ",")
SPACED = TEXT.replace(",", "  ")


def read(path, **options):
    """The table, and what the reader said of it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = read_table(path, **options)
    return table, " ".join(str(warning.message) for warning in caught)


def write(folder, content):
    path = folder / "table.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def lines(*parts):
    return "\n".join(parts) + "\n"


PROSE = """Bureau of Weights, sheet 4
Contents:   Estimates   (lines 17 to 18)
            Readings    (lines 23 to 25)

About:      Three loads, each weighed once; the
            scale (type "B") was last checked
            in 1974, by the maker.

Source:     Annual Report, Vol. 3, pp. 10-12.
Data:       1 Response (y)
            2 Predictors
            3 Observations
Model:      y = c1*größe + c2*b
            Linear, without a constant

            Guess    Estimate
  c1 =      1        2.5E-03
  c2 =      0.5      1.9E-01
Sum of Squares:      1.2E+01
Degrees of Freedom:  1

"""
SAME_IN_SILENCE = {
    "clean": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "old mac lines": TEXT.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": lines(HEAD, '"1,5",10,"0,1"', "-2,20,7", '"1234,25",30,9'),
    "thousands": GERMAN.replace("1234", "1.234"),
    "thousands with a space": GERMAN.replace("1234", "1\u00a0234"),
    "spaces": SPACED,
    "aligned with tabs": lines("größe\tb\ty", "1.5\t\t10\t0.1", "-2\t\t20 7", "1234.25\t30\t9"),
    "tabs among spaces": lines("größe  b\ty", "1.5   10\t0.1", "-2  20\t7", "1234.25 30\t9"),
    "one row with spaces": TEXT.replace(",", "\t").replace("-2\t", "-2 "),
    "spaces under tabs": lines("größe\tb\ty", *SPACED.splitlines()[1:]),
    "tabs padded with spaces": TEXT.replace(",", "  \t "),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(GERMAN.encode("utf-16")),
    "xz": lzma.compress(SPACED.encode()),
    "stray spaces": TEXT.replace(",", " , ").replace("\n", " \n "),
    "empty rows": lines("", HEAD, "", ROWS[0], ",,", "  ", *ROWS[1:], ",,", ""),
    "empty columns around": lines(*(f",{line}," for line in TEXT.splitlines())),
    "numpy header": "# " + SPACED,
    "numpy header with commas": "# " + TEXT,
    "typographic minus": TEXT.replace("-", "\u2212"),
    "fortran exponent": TEXT.replace("1.5", "0.15D+01"),
}
SAME_WITH_A_NOTE = {
    "code page": (TEXT.encode("cp1252"), "Windows-1252"),
    "title": ("Plant 7, autumn 1965\n\n" + TEXT, "skipped row 1"),
    "padded title": ("Report;;\n;;\n" + GERMAN, "skipped row 1, 'Report'"),
    "title as wide as the table": ("Stack loss data\n" + SPACED, "skipped row 1"),
    "details": ("Rows,3\nSource,plant\n" + TEXT, "skipped row 2"),
    "prose and a caption": (PROSE + "Data:  " + SPACED, "skipped 17 rows that are no data"),
    "prose and windows lines": ((PROSE + "Data: " + SPACED).replace("\n", "\r\n"), "17 rows"),
    "prose above commas": (PROSE + TEXT, "17 rows"),
    "prose above semicolons": (PROSE + GERMAN, "17 rows"),
    "prose and units": (PROSE + lines(HEAD, "[m],[s],[kg]", *ROWS), "18 rows"),
    "many comments": (
        TEXT.replace("\n", "\n#\n# ok\n# so\n"),
        "12 rows that are no data (rows 2-4,",
    ),
    "title, tabs and spaces": ("Plant 7\n" + SPACED.replace("  ", "\t", 7), "skipped row 1"),
    "comments": (lines("# a, b, c", HEAD, ROWS[0], "# 4,5,6", *ROWS[1:]), "skipped row 4"),
    "units": (lines(HEAD, "[m],[s],[kg]", *ROWS), "skipped row 2"),
    "repeated units": (lines(HEAD, "m,m,kg", *ROWS), "skipped row 2"),
    "declared separator": ("sep=;\n" + GERMAN, "skipped row 1"),
    "pandas index": (CLEAN.set_axis([7, 0, 3]).to_csv(), "left out column 1"),
    "pandas index twice": (CLEAN.reset_index(names="Unnamed: 0").to_csv(), "left out column 2"),
    "pandas index with tabs": (CLEAN.to_csv(sep="\t"), "left out column 1"),
    "pandas index with spaces": (CLEAN.to_csv(sep=" "), "left out column 1"),
    "R write.csv": (
        lines('"",' + HEAD, *(f'"car {i}",{row}' for i, row in enumerate(ROWS))),
        "left out column 1",
    ),
    "R write.table": (
        lines('"größe" "b" "y"', '"1" 1.5 10 0.1', '"2" -2 20 7', '"3" 1234.25 30 9'),
        "left out column 1",
    ),
}
REFUSED = {
    "empty cell": (TEXT.replace("20", ""), "row 3, column 'b': the cell is empty"),
    "missing in the first row": (TEXT.replace("10", "NA"), "row 2, column 'b': 'NA'"),
    "a first row all missing": (lines(HEAD, "NA,NA,NA", *ROWS), "row 2, column 'größe'"),
    "spreadsheet error": (TEXT.replace("-2", "#N/A"), "row 3, column 'größe': '#N/A'"),
    "too narrow a column": (TEXT.replace("-2", "####"), "row 3, column 'größe'"),
    "nan": (TEXT.replace("20", "nan"), "row 3, column 'b'"),
    "overflow": (TEXT.replace("20", "1e999"), "row 3, column 'b'"),
    "underscore": (TEXT.replace("20", "2_0"), "row 3, column 'b'"),
    "row numbers count empty lines": ("\n\n" + TEXT.replace("20", "x"), "row 5, column 'b'"),
    "short row": (SPACED.replace("20", ""), "row 3 has 2 cells and not 3"),
    "long row": (TEXT.replace("20", "20,5"), "row 3, column 4"),
    "total": (TEXT + "Total,60,16.1\n", "row 5, column 'größe': 'Total'"),
    "no header and a gap": ("1,,3\n4,5,6\n7,8,9\n", "row 1, column 'column2'"),
    "no header and a word": ("1,x,3\n4,5,6\n7,8,9\n", "row 1 could be names"),
    "fraction or thousands": ("a;b\n1.234;5\n2.500;6\n", "row 2, column 'a'.*'decimal'"),
    "both decimal marks": ("a;b\n1,5;5\n2.5;6\n", "row 3, column 'a'.*decimal mark"),
    "a stray point": ("a;b\n1,5;5\n2.769;6\n", "row 3, column 'a'.*fraction or thousands"),
    "commas for both": ("a,b\n1,5,3\n2,5,4\n7,5,4\n", "2 names, and row 2 has 3 cells"),
    "same name twice": ("a,b,a\n1,2,3\n", "columns 1 and 3 are both named 'a'"),
    "unnamed fractions": (",b,y\n0.5,2,3\n1.5,2,3\n", "column 1 has no name"),
    "open quote": (TEXT.replace("20", '"20'), "row 3 has a quotation mark"),
    "words among the rows": (lines(HEAD, *ROWS * 3, "a,b,c", ROWS[0]), "row 11, column 'größe'"),
    "a second table": (lines(HEAD, *ROWS, "mean,sd", "1,2"), "row 5"),
    "an empty cell between tabs": ("a b\tc\ty\n1\t\t3\n4\t5\t6\n", "row 2, column 'c'"),
    "cut gzip": (gzip.compress(TEXT.encode())[:-9], "damaged"),
    "names only": (HEAD, "no rows of numbers"),
    "nothing": ("", "it is empty"),
    "binary": (bytes(range(256)), "not text"),
    "old excel": (b"\xd0\xcf\x11\xe0" + bytes(99), "old or password-protected"),
    "cut workbook": (b"PK\x03\x04" + bytes(99), "damaged"),
    "cut npy": (b"\x93NUMPY\x01\x00", "damaged"),
}


@pytest.mark.parametrize("form", SAME_IN_SILENCE)
def test_another_spelling_gives_the_clean_table(form, tmp_path):
    table, notes = read(write(tmp_path, SAME_IN_SILENCE[form]))
    pd.testing.assert_frame_equal(table, CLEAN, check_exact=True)
    assert not notes


@pytest.mark.parametrize("form", SAME_WITH_A_NOTE)
def test_what_is_left_out_or_assumed_is_named(form, tmp_path):
    content, expected = SAME_WITH_A_NOTE[form]
    table, notes = read(write(tmp_path, content))
    pd.testing.assert_frame_equal(table, CLEAN, check_exact=True)
    assert expected in notes


@pytest.mark.parametrize("form", REFUSED)
def test_a_fault_is_refused_with_its_place(form, tmp_path):
    content, expected = REFUSED[form]
    with pytest.raises(DataError, match=f"table.txt.*{expected}"):
        read(write(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1 2\n3 4\n", {}, {"column1": [1, 3], "column2": [2, 4]}),
        ("x\n1,5\n2,5\n", {}, {"x": [1.5, 2.5]}),
        ("0,1\n0.5,2\n", {}, {"0": [0.5], "1": [2]}),
        (",0,1\n0,5,6\n1,7,8\n", {}, {"0": [5, 7], "1": [6, 8]}),
        ("a;b\n1,234;5\n", {}, {"a": [1.234], "b": [5]}),
        ("a;b\n1.234;0,5\n", {}, {"a": [1234], "b": [0.5]}),
        ("a;b\n1.234;5\n", {"decimal": ","}, {"a": [1234], "b": [5]}),
        ("a;b\n1.234;5\n", {"decimal": "."}, {"a": [1.234], "b": [5]}),
        ("y,400\n1,2\n", {"header": 1}, {"y": [1], "400": [2]}),
        ("air flow\ty\n5\t2\n", {}, {"air flow": [5], "y": [2]}),
        ("air flow\ty\n1 200\t2\n", {}, {"air flow": [1200], "y": [2]}),
        ("air flow\tb\ty\n5 6\t2\n7\t8  9\n", {}, {"air flow": [5, 7], "b": [6, 8], "y": [2, 9]}),
        ("air flow   y\n5   2\n", {}, {"air flow": [5], "y": [2]}),
        ("day\ty\n2020 01 05\t2\n2020 01 06\t3\n", {"drop": "day"}, {"y": [2, 3]}),
        ("car\ty\nfiat 128\t2\nsaab 99\t3\n", {"drop": "car"}, {"y": [2, 3]}),
        ("n\tat\n5\t12:30\n7\t13:30\n", {"drop": "at"}, {"n": [5, 7]}),
        (
            '18.0   8\t"ford torino"\n25.0   ?\t"vw"\n15.0   6\t"amc rebel sst"\n',
            {"drop": "column3", "missing": "drop"},
            {"column1": [18, 15], "column2": [8, 6]},
        ),
        ("a:b\n1:2\n", {"separator": ":"}, {"a": [1], "b": [2]}),
        ("ж,b\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, {"ж": [1], "b": [2]}),
        ('site,a,b\n"Ely, UK",1,2\nRye,3,4\n', {"drop": "Site"}, {"a": [1, 3], "b": [2, 4]}),
        ("site,a,b\nEly,1,2\nRye,3,4\n", {"columns": ["B", "a"]}, {"b": [2, 4], "a": [1, 3]}),
    ],
)
def test_small_tables(content, options, expected, tmp_path):
    table, _ = read(write(tmp_path, content), **options)
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected, dtype=float), check_exact=True)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("0,1\n0.5,2\n", {}, "took row 1 for the names"),
        ("a,y\nlow,high\n5,6\n", {}, "skipped row 1, 'a y'; took row 2 for the names"),
        ("# 1,2\n5,6\n", {"header": 0}, "skipped row 1"),
        ("x\n5\n\n\n7\n", {}, "row 3, which is empty; skipped row 4"),
        ("a b\ty\n18 100\t2\n", {}, "read '18 100' as one number"),
        ("id,y\nA,2\nB,3\nTotal,5\n", {}, "read row 4 as data"),
    ],
)
def test_a_doubtful_reading_is_named(content, options, expected, tmp_path):
    assert expected in read(write(tmp_path, content), **options)[1]


def test_any_mixture_of_tabs_and_spaces_separates(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(100):
        table = pd.DataFrame(rng.integers(-99, 99, (5, 3)) / 4, columns=list("aby"))
        rows = [table.columns, *table.to_numpy().astype(str)]
        gaps = rng.choice([" ", "   ", "\t", "\t", " \t", "\t\t"], (6, 2))
        text = lines(*(a + g + b + h + y for (a, b, y), (g, h) in zip(rows, gaps, strict=True)))
        pd.testing.assert_frame_equal(read(write(tmp_path, text))[0], table)


def test_a_long_file_is_exact_and_checked_to_its_end(tmp_path):
    numbers = np.random.default_rng(0).standard_normal((3000, 3)) * [1e-300, 1, 1e300]
    numbers[:1000] = 1  # the decimal mark first shows far down
    text = pd.DataFrame(numbers, columns=list("abc")).to_csv(index=False, float_format="%.17g")
    german = text.replace(",", ";").replace(".", ",")
    assert np.array_equal(read(write(tmp_path, german))[0], numbers)
    with pytest.raises(DataError, match="row 3002, column 'b'"):
        read(write(tmp_path, text + "1,,3\n"))


def test_a_workbook_is_read_from_the_sheet_with_numbers(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["a plant"]}).to_excel(book, sheet_name="Notes", index=False)
        CLEAN.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    table, notes = read(path)
    pd.testing.assert_frame_equal(table, CLEAN, check_exact=True)
    assert "'Data'" in notes
    with pd.ExcelWriter(path, mode="a") as book:
        CLEAN.where(CLEAN != 9).to_excel(book, sheet_name="Gaps", index=False)
    with pytest.raises(DataError, match="several sheets.*'Data', 'Gaps'"):
        read(path)
    with pytest.raises(DataError, match="row 4, column 'y': the cell is empty"):
        read(path, sheet="gaps")


def test_a_workbook_s_names_stay_above_their_columns(tmp_path):
    book = openpyxl.Workbook()
    for row in (["day", "b"], [1, 5, 6], [2, 7, 8]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(DataError, match="row 2, column 3"):
        read(tmp_path / "book.xlsx")


def test_arrays_are_set_side_by_side(tmp_path):
    A, b = CLEAN.to_numpy()[:, :2], CLEAN["y"].to_numpy()
    np.savez(tmp_path / "a.npz", A=A, b=b)
    np.save(tmp_path / "plain.npy", CLEAN.to_numpy())
    np.save(tmp_path / "records.npy", CLEAN.to_records(index=False))
    io.savemat(tmp_path / "a.mat", {"A": sparse.csc_array(A), "b": b, "n": 3, "title": "plant"})
    io.savemat(tmp_path / "struct.mat", {"data": {"A": A, "b": b[:, None]}})
    for name, columns in {
        "a.npz": ["A1", "A2", "b"],
        "a.mat": ["A1", "A2", "b"],
        "struct.mat": ["A1", "A2", "b"],
        "plain.npy": ["column1", "column2", "column3"],
        "records.npy": list(CLEAN),
    }.items():
        table, notes = read(tmp_path / name)
        pd.testing.assert_frame_equal(table, CLEAN.set_axis(columns, axis=1), check_exact=True)
        assert ("left out 'n'" in notes) == (name == "a.mat")


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"A": [[1, 2], [3, np.nan]]}, "row 2, column 'A2'"),
        ({"A": np.ones((3, 2)), "x": np.ones(2)}, "differ in their rows"),
        ({"A": [1j, 2]}, "complex"),
        ({"A": np.ones((2, 2, 2))}, r"shape \(2, 2, 2\)"),
        ({"A": np.array([{}, {}])}, "Python objects"),
    ],
)
def test_arrays_that_are_no_table_are_refused(arrays, expected, tmp_path):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(DataError, match=expected):
        read(tmp_path / "a.npz")


def test_the_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr("cadmm_cvx.data.formats.MAX_BYTES", 10_000)
    np.savez_compressed(tmp_path / "a.npz", A=np.zeros(10_000))
    assert zipfile.is_zipfile(tmp_path / "a.npz") and (tmp_path / "a.npz").stat().st_size < 1000
    with pytest.raises(DataError, match="the limit is"):
        read(tmp_path / "a.npz")
    with pytest.raises(DataError, match="the limit is"):
        read(write(tmp_path, gzip.compress(b"1,2\n" * 10_000)))


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(DataError, match="cannot read .*absent.csv"):
        read(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="folder"):
        read(tmp_path)


def test_the_target_is_found_whatever_its_case_and_spaces():
    table = pd.DataFrame({"Air": [1.0], "Stack Loss": [2.0], "x": [3.0], "X": [4.0]})
    for spelling in ("stackloss", " STACK LOSS", "stack.loss"):
        features, target = split_target(table, spelling)
        assert (list(features), list(target)) == (["Air", "x", "X"], [2])
    assert list(split_target(table, "X")[1]) == [4]
    with pytest.raises(DataError, match="Did you mean 'Stack Loss'"):
        split_target(table, "stacklos")
    with pytest.raises(DataError, match="'x' or 'X'"):
        split_target(table, "x ")
