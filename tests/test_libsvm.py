"""LIBSVM text gives scikit-learn's numbers, and stays sparse."""

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from test_tables import read, write

from cadmm_cvx import DataError, split_target

TEXT = "+1 1:0.5 3:-2\n-1\n+1 2:7 4:1e-3\n"
DENSE = {"label": [1, -1, 1], "1": [0.5, 0, 0], "2": [0, 0, 7], "3": [-2, 0, 0], "4": [0, 0, 1e-3]}
SAME = {
    "clean": (TEXT, ""),
    "trailing spaces, windows lines": (TEXT.replace("\n", " \r\n"), ""),
    "tabs, no last newline": (TEXT.replace(" ", "\t").strip(), ""),
    "byte-order mark": (TEXT.encode("utf-8-sig"), ""),
    "empty lines": (TEXT.replace("\n", "\n\n"), ""),
    "unsorted": (TEXT.replace("1:0.5 3:-2", "3:-2 1:.5"), ""),
    "a written zero": (TEXT.replace("-1\n", "-1 2:0\n"), ""),
    "typographic minus": (TEXT.replace("-2", "\u22122"), ""),
    "comments at the ends": (TEXT.replace("\n", " # doc 9:9\n"), ""),
    "a line of comment": ("# made in 2019\n" + TEXT, "skipped row 1"),
    "queries": (TEXT.replace("+1", "+1 qid:3"), "qid"),
    "gzip": (gzip.compress(TEXT.encode()), ""),
    "bzip2": (bz2.compress(TEXT.encode()), ""),
    "xz": (lzma.compress(TEXT.encode()), ""),
}


def assert_table(table, expected):
    kinds = {name: float if name == "label" else pd.SparseDtype(float, 0.0) for name in expected}
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected, dtype=float).astype(kinds))


@pytest.mark.parametrize("form", SAME)
def test_another_spelling_gives_the_clean_table(form, tmp_path):
    content, expected = SAME[form]
    table, notes = read(write(tmp_path, content))
    assert_table(table, DENSE)
    assert expected in notes and bool(notes) == bool(expected)


@pytest.mark.parametrize("seed", range(8))
def test_random_files_are_read_as_scikit_learn_reads_them(seed, tmp_path):
    rng, path, zero_based = np.random.default_rng(seed), str(tmp_path / "set"), seed % 2 == 1
    A = rng.standard_normal((30, 12)) * (rng.random((30, 12)) < 0.1)
    A[0], A[-1, [0, -1]] = 0, 1e-200
    queries = np.arange(30) // 7 if seed % 4 < 2 else None
    dump_svmlight_file(A, rng.standard_normal(30), path, zero_based=zero_based, query_id=queries)
    right, labels = load_svmlight_file(path)
    features, y = split_target(read(path)[0], "label")
    assert list(features) == [str(i + 1 - zero_based) for i in range(12)]
    assert np.array_equal(features.sparse.to_coo().toarray(), right.toarray())
    assert y.dtype == float and np.array_equal(y, labels)


def test_a_wide_table_is_never_dense(tmp_path):
    A = sparse.random_array((10_000, 2000), density=1e-4, rng=0, format="csr")
    dump_svmlight_file(A, np.ones(10_000), str(tmp_path / "set"), zero_based=False)
    tracemalloc.start()
    features, _ = split_target(read(tmp_path / "set")[0], "label")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10_000 * 2000 / 10 and features.sparse.to_coo().nnz == A.nnz


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("1 2:1 2:3", "gives the index 2 twice"),
        ("1 1900000:1", "has the index 1900000, and the limit"),
        ("1 99999999999999999999:1", "has the index '9+', and the limit"),
        ("1 -2:1", "'-2:1' is not index:value"),
        ("1 2:1 7", "'7' is not index:value"),
        ("1 2:1:3", "'2:1:3' is not index:value"),
        ("1 2:abc", "column '2': 'abc' is not a finite number"),
        ("1 2:1e999", "column '2': '1e999' is not a finite number"),
        ("1 2:1,500", "column '2': '1,500' is not a finite number"),
        ("1,3 2:1", "one label"),
        ("1 2:nan", "column '2'.*--missing drop"),
        ("2:1 3:1", "column 'label'.*--missing drop"),
    ],
)
def test_a_fault_is_refused_with_its_line(line, expected, tmp_path):
    with pytest.raises(DataError, match=f"row 4.*{expected}"):
        read(write(tmp_path, TEXT + line))
    with pytest.raises(DataError, match=f"row 1.*{expected}"):
        read(write(tmp_path, f"{line}\n{TEXT}"))


def test_incomplete_rows_are_counted(tmp_path):
    path = write(tmp_path, "? 1:3\n" + TEXT + "1 2:NaN\n1 1:4 2:?\n")
    table, notes = read(path, missing="drop")
    assert_table(table, DENSE)
    assert "3 incomplete rows of 6 (rows 1, 5-6; most gaps are in the column '2')" in notes
    assert_table(read(path, columns=["1"])[0], {"1": [3, 0.5, 0, 0, 0, 4]})


def test_columns_are_chosen_and_any_can_be_the_target(tmp_path):
    path = write(tmp_path, TEXT)
    table, _ = read(path, columns=["3", "Label", "1", "2"], drop="1")
    assert_table(table, {name: DENSE[name] for name in ("3", "label", "2")})
    assert_table(read(path, columns="label")[0], {"label": DENSE["label"]})
    y = split_target(table, "2")[1]
    assert y.dtype == float and list(y) == DENSE["2"]


def test_a_feature_that_counts_the_rows_gets_a_warning(tmp_path):
    assert "'2', which merely counts" in read(write(tmp_path, "5 1:3\n7 2:1\n5 1:9 2:2\n"))[1]
