"""`cadmm reproduce`, on a small plan."""

import numpy as np
import pandas as pd
import pytest

from cadmm_cvx.command.reproduce import Extent, reproduce

SMALL = Extent(curve_iterations=30, seeds=2, rhos=(300.0, 1000.0), study_iterations=30, jobs=1)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    (folder / "summary.csv").write_text("from an earlier run")
    reproduce(folder, force=True, progress=False, plan=SMALL)
    return folder


def test_writes_the_figure_and_a_curve_for_each_method_and_noise(out):
    assert (out / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert (out / "figure.pdf").read_bytes().startswith(b"%PDF")
    curves = pd.read_csv(out / "history.csv").groupby(["noise", "method"])
    assert curves.eps2.count().tolist() == [30] * 4


def test_the_study_on_kernels_retraces_the_curves_on_scs(out):
    both = pd.read_csv(out / "summary.csv").merge(
        pd.read_csv(out / "stability_runs.csv"), on=["noise", "rho", "method", "seed"]
    )
    assert len(both) == 2
    np.testing.assert_allclose(both.objective_x, both.objective_y, rtol=1e-6)


def test_runs_cut_short_are_not_counted_as_converged(out):
    stability = pd.read_csv(out / "stability.csv")
    assert stability.runs.tolist() == [2] * 4
    assert stability.converged.tolist() == [0] * 4


def test_earlier_results_are_not_replaced_without_force(out):
    with pytest.raises(FileExistsError, match="--force"):
        reproduce(out, force=False, progress=False, plan=SMALL)
