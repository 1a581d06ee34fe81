"""Result folders read back bit for bit, and the convergence figure draws whatever they hold."""

import csv
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cadmm_cvx.common.status import Status
from cadmm_cvx.data.tables import DataError
from cadmm_cvx.plots.convergence import convergence
from cadmm_cvx.plots.style import literal, panels, save
from cadmm_cvx.result.folder import read_outcome, write_result
from cadmm_cvx.result.outcome import Outcome

RANDOM = np.random.default_rng(0)
AWKWARD = np.array([0.1 + 0.2, 5e-324, 1.7976931348623157e308, -0.0, np.inf, np.nan])


def outcome(x=(1.0, 2.0), names=None):
    x = x if isinstance(x, list) else np.asarray(x)
    size = sum(part.size for part in x) if isinstance(x, list) else x.size
    history = pd.DataFrame({"t": range(1, 501), "accepted": RANDOM.random(500) < 0.5})
    for column in ("objective", "merit", "primal_residual", "dual_residual"):
        history[column] = np.r_[AWKWARD, np.exp(RANDOM.normal(0, 20, 494))]
    return Outcome(
        x=x,
        value=float("inf"),
        iterations=500,
        status=Status.max_iter,
        message="ρ was too small",
        history=history,
        outer=pd.DataFrame({"k": np.zeros(0, int), "merit": np.zeros(0)}),
        names=tuple(names or (f"x[{i}]" for i in range(size))),
        options={"method": "admm", "seed": 7, "problem_hash": "abc"},
    )


@pytest.mark.parametrize(
    "x",
    [
        AWKWARD,
        np.array(1 / 3),
        RANDOM.normal(size=(3, 4)).T,
        np.array([complex(-0.0, -1 / 3), 2j, 1e-300 + 0j]),
        [RANDOM.normal(size=2), np.array(1j), RANDOM.normal(size=(2, 2))],
        [RANDOM.normal(size=2)],
    ],
    ids=["awkward", "scalar", "matrix", "complex", "several", "a list of one"],
)
def test_a_result_reads_back_to_the_last_bit(x, tmp_path):
    written = outcome(x)
    back = read_outcome(write_result(written, tmp_path / "new" / "folder"))
    assert isinstance(back.x, list) == isinstance(x, list)
    pairs = zip(back.x, x, strict=True) if isinstance(x, list) else [(back.x, x)]
    for got, sent in pairs:
        assert (got.shape, got.dtype, got.tobytes()) == (sent.shape, sent.dtype, sent.tobytes())
    pd.testing.assert_frame_equal(back.history, written.history, check_exact=True)
    pd.testing.assert_frame_equal(back.outer, written.outer, check_exact=True)
    for field in ("value", "iterations", "status", "message", "names", "options"):
        assert getattr(back, field) == getattr(written, field)


def test_names_are_inert_in_a_spreadsheet_and_read_back(tmp_path):
    names = ("=1+1", " @SUM(A1)", "-x", "+x", "'=a", "NA", "", "1", 'a,"b"\nc', "a\r=b", "größe_$%")
    write_result(outcome(np.ones(len(names)), names), tmp_path)
    with (tmp_path / "solution.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["name", "value"]
    assert not any(name.strip().startswith(tuple("=+-@")) for name, _ in rows)
    assert read_outcome(tmp_path).names == names


def test_the_record_is_strict_json_with_what_a_repeat_needs(tmp_path):
    write_result(outcome(), tmp_path, extra={"problem": "lad"})
    record = json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
    assert (record["format_version"], record["seed"], record["data_hash"]) == (1, 7, "abc")
    assert (record["problem"], record["versions"]["numpy"]) == ("lad", np.__version__)


def test_earlier_results_are_replaced_only_on_request(tmp_path):
    write_result(outcome([np.array(1.0)]), tmp_path)
    (tmp_path / "convergence.png").touch()
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_result(outcome([np.array(2.0)]), tmp_path)
    assert read_outcome(tmp_path).x == [1]
    write_result(outcome([np.array(2.0)]), tmp_path, overwrite=True)
    assert read_outcome(tmp_path).x == [2]
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {"run.json", "solution.csv", "history.csv", "outer.csv", "notes.txt"}


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("run.json", "{", "run.json is damaged"),
        ("run.json", '{"format_version": 2}', "format version 2"),
        ("run.json", '{"format_version": 1}', "run.json is damaged"),
        ("solution.csv", "name,value\nx,1\n", "solution.csv is damaged"),
        ("history.csv", "a,b\n1,2\n", "history.csv is damaged"),
    ],
)
def test_a_damaged_folder_is_refused_by_file(name, content, expected, tmp_path):
    write_result(outcome(), tmp_path)
    (tmp_path / name).write_text(content)
    with pytest.raises(DataError, match=expected):
        read_outcome(tmp_path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [0, 1, 500])
def test_the_figure_copes_with_empty_and_infinite_histories(rows):
    run = outcome()
    figure = convergence(replace(run, history=run.history.head(rows).assign(eps1=0.0, eps2=0.0)))
    assert len(figure.axes) == 3
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_name_is_not_taken_for_a_formula_or_hidden(tmp_path):
    figure, grid = panels(1, 1)
    grid[0, 0].plot([1, 2], label=literal(r"_a $\nosuch{$ 5%"))
    assert len(grid[0, 0].legend().get_texts()) == 1
    png, pdf = save(figure, tmp_path / "v1.2")
    assert (png.name, pdf.read_bytes()[:4]) == ("v1.2.png", b"%PDF")
