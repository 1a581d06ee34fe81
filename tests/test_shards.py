"""A file for each rank, where the files do not look alike."""

from pathlib import Path

import numpy as np
from test_command_mpi import PUBLISHED, STACKLOSS, pytestmark, ranks  # noqa: F401

import cadmm_cvx as cadmm

# ruff: noqa: F811

LEAST_SQUARES = """import cvxpy as cp, pandas as pd, cadmm_cvx as cadmm
def build(data, target):
    features, y = cadmm.split_target(data, target)
    assert all(kind == pd.SparseDtype(float, 0) for kind in features.dtypes)
    x = cp.Variable(features.shape[1])
    residuals = features.sparse.to_coo().tocsr() @ x - y.to_numpy()
    return cadmm.Instance(cadmm.Problem(x, cp.square(residuals)), names=list(features))
"""


def test_libsvm_files_whose_indices_begin_and_end_apart_are_one_table(ranks):
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(40, 12)), rng.normal(size=40)
    A[:20, 9:] = A[20:, 0] = 0
    lines = [
        " ".join([str(label), *(f"{j}:{value}" for j, value in enumerate(row) if value)])
        for label, row in zip(y, A, strict=True)
    ]
    Path("a0.svm").write_text("\n".join(lines[:20]))
    Path("a1.svm").write_text("\n".join(lines[20:]))
    Path("mine.py").write_text(LEAST_SQUARES)
    code, text = ranks("mine.py --data a{rank}.svm --target label")
    assert code == 0, text
    result = cadmm.read_result("fit")
    assert result.names == tuple(map(str, range(12)))
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, y)[0], atol=1e-5)


def test_ranks_that_judge_a_column_differently_refuse_with_advice_that_works(ranks):
    STACKLOSS[:6].assign(ID=range(6)).to_csv("rows-0.csv", index=False)
    STACKLOSS[6:].assign(ID=7).to_csv("rows-1.csv", index=False)
    code, text = ranks("lad --data rows-{rank}.csv --target stackloss")
    assert code == 2 and "'id' looks like row numbers in only one" in text
    assert ranks("lad --data rows-{rank}.csv --target stackloss --drop id")[0] == 0
    np.testing.assert_allclose(cadmm.read_result("fit").x, PUBLISHED, atol=1e-4)
