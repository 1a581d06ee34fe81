"""The gallery on users' tables: constant columns, sparse ones, and the pictures of the answers."""

import importlib
import io
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import cadmm_cvx as cadmm

CLASSIFIERS = ["sparse_classifier", "nonconvex_logistic"]
FITS = ["lad", "quantile", "mcp", "scad", *CLASSIFIERS]
ROOT = Path(__file__).parent.parent
THIN = pd.SparseDtype(float, 0.0)


def build(name, **settings):
    return importlib.import_module(f"problems.{name}").build(**settings)


def table_for(name, rows=90, columns=4):
    rng = np.random.default_rng(0)
    X = rng.normal(2, 1, (rows, columns)) * (rng.random((rows, columns)) < 0.3)
    y = 3 * X[:, 0] - 2 * X[:, -1] + rng.standard_normal(rows)
    table = pd.DataFrame(X).rename(columns=str)
    return table.assign(y=np.sign(y) if name in CLASSIFIERS else y)


def coefficients(name, table, **options):
    instance = build(name, data=table, target="y")
    result = instance.problem.solve(x0=instance.x0, **options)
    assert result.status == "converged"
    return pd.Series(result.x, instance.names)


@pytest.mark.parametrize("name", FITS)
def test_constant_columns_get_0_and_leave_the_fit_alone_dense_or_sparse(name):
    clean = table_for(name)
    expected = coefficients(name, clean)
    table = pd.concat([pd.DataFrame({"tenth": 0.1, "none": 0.0}, clean.index), clean], axis=1)
    for form in (table, table.astype(dict.fromkeys(table.columns[:-1], THIN))):
        with pytest.warns(UserWarning, match="'tenth', 'none' are constant"):
            found = coefficients(name, form)
        assert found["tenth"] == found["none"] == 0
        np.testing.assert_allclose(found[expected.index], expected, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"starts": 2}, {"solver": "clarabel"}])
def test_only_constant_columns_leave_the_median(options):
    with pytest.warns(UserWarning, match="'k' is constant"):
        found = coefficients("lad", pd.DataFrame({"k": 7, "y": [1, 2, 9]}), **options)
    assert found.tolist() == [pytest.approx(2, abs=1e-5), 0]


@pytest.mark.filterwarnings("error")
def test_a_column_that_is_constant_in_one_ranks_rows_alone_is_kept():
    table = pd.DataFrame({"group": [0, 0, 1, 1], "y": [1, 2, 3, 4]})
    design = cadmm.Part(1, 2).design(table, "y")
    assert (design.A.tolist(), design.y.tolist()) == ([[1, 1], [1, 1]], [3, 4])


@pytest.mark.parametrize("tilt", [0, 0.5])
def test_a_position_is_found_off_the_plane_of_its_sensors(tilt):
    points = np.random.default_rng(0).uniform(0, 9, (20, 3))
    points[:, 2] = 0.1 + tilt * points[:, 0]
    ranges = np.linalg.norm(points - [3, 3, 5], axis=1)
    with pytest.warns(UserWarning, match="mirror image"):
        x = coefficients("localisation", pd.DataFrame(points, columns=list("abc")).assign(y=ranges))
    np.testing.assert_allclose(np.linalg.norm(points - x.to_numpy(), axis=1), ranges, atol=1e-4)


@pytest.mark.parametrize("dense", [[], ["1"]])
def test_sparse_columns_have_numpys_moments(dense):
    table = table_for("mcp")
    kinds = dict.fromkeys(table.columns.drop(["y", *dense]), THIN)
    design = cadmm.WHOLE.design(table.astype(kinds), "y")
    np.testing.assert_array_equal(design.A.toarray()[:, 1:], table.drop(columns="y"))
    np.testing.assert_allclose([*design.std, design.y_std], table.std(ddof=0), rtol=1e-12)


@pytest.mark.parametrize("name", FITS)
def test_sparse_data_is_never_made_dense(name):
    rng = np.random.default_rng(0)
    X = sp.random_array((20_000, 400), density=0.002, rng=rng, format="csc")
    table = pd.DataFrame.sparse.from_spmatrix(X).rename(columns=str).fillna(0).astype(THIN)
    table["y"] = rng.integers(2, size=len(table))
    tracemalloc.start()
    try:
        build(name, data=table, target="y")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * np.prod(X.shape) / 3


def drawn(instance, x):
    figure = instance.draw(SimpleNamespace(x=x))
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.axes


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("phase_retrieval", lambda x: -x),
        ("complex_phase_retrieval", lambda x: np.exp(2j) * x),
        ("blind_deconvolution", lambda x: [-4 * x[0], x[1] / -4]),
    ],
)
def test_a_signal_is_drawn_as_its_copy_nearest_to_the_truth(name, twin):
    instance = build(name)
    for axes in drawn(instance, twin(instance.truth)):
        true, recovered = (line.get_ydata() for line in axes.lines)
        np.testing.assert_allclose(recovered, true, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "settings", "twin"),
    [("photograph", {"side": 8}, lambda x: -x), ("low_rank", {}, lambda x: [2 * x[0], x[1] / 2])],
)
def test_an_image_is_drawn_beside_the_true_one(name, settings, twin):
    instance = build(name, **settings)
    panels = {axes.get_title(): axes for axes in drawn(instance, twin(instance.truth))}
    true, recovered = (panels[key].images[0].get_array() for key in ("true", "recovered"))
    np.testing.assert_allclose(recovered, true)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["lad", "sparse_classifier"])
def test_many_sparse_columns_with_odd_names_are_drawn(name):
    table = table_for(name, columns=40)
    table.columns = [*(f"_${k}\\oops{{$\n" + "long" * 30 for k in range(40)), "$y^$"]
    _, bars = drawn(build(name, data=table.astype(THIN), target="$y^$"), np.arange(41.0))
    effects = np.arange(1, 41) * table.std(ddof=0).to_numpy()[:40]
    np.testing.assert_allclose([bar.get_width() for bar in bars.patches], np.sort(effects)[:-13:-1])


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_a_position_is_drawn_with_its_distances(dimensions):
    table = table_for("localisation", columns=dimensions)
    axes = drawn(build("localisation", data=table, target="y"), np.zeros(dimensions))[-1]
    expected = np.column_stack([np.linalg.norm(table.drop(columns="y"), axis=1), table.y])
    np.testing.assert_allclose(axes.lines[0].get_xydata(), expected)


def test_a_curve_is_drawn_over_the_range_of_its_points():
    table = pd.DataFrame({"dose": [3.0, -1, 0, 2], "y": [4.0, 1, 2, 3]})
    (axes,) = drawn(build("robust_curve", data=table, target="y"), np.array([-1.0, 1, 2, 0]))
    t, y = axes.lines[1].get_data()
    assert (t[0], t[-1], axes.get_xlabel()) == (-1, 3, "dose")
    np.testing.assert_allclose(y, np.tanh(t), atol=1e-12)


def test_discs_are_drawn_where_they_are():
    points = np.array([[0.25, 0.5], [0.75, 0.5]])
    (axes,) = drawn(build("circle_packing", circles=2), [points, np.array(0.25)])
    assert [(*d.center, d.radius) for d in axes.patches] == [(0.25, 0.5, 0.25), (0.75, 0.5, 0.25)]
    (axes,) = drawn(build("path_planning", steps=1), points)
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), points)


def test_the_gallery_page_shows_every_problem():
    page = (ROOT / "docs" / "reference" / "gallery.md").read_text(encoding="utf-8")
    assert [p.stem for p in ROOT.glob("problems/*.py") if f"gallery/{p.stem}.png" not in page] == []
