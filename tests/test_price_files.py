"""Allocations, prices and starts in result folders and figures."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from allocations import flows, generators

import cadmm_cvx as cadmm
from cadmm_cvx.driver import price_history


def awkward():
    z, w = cp.Variable(2, complex=True, name="=z"), cp.Variable(2, name="w,\n")
    coupling = [(cp.sum(z) + w[0] == 1j).set_label("-t"), (w <= 1).set_label("é"), cp.SOC(2, w)]
    return cadmm.Problem(None, [cp.sum_squares(z - 1), cp.sum_squares(w - 3)], coupling=coupling)


@pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"starts": 2}, {"starts": 2, "max_iter": 1}])
def test_all_of_it_is_read_back(options, tmp_path):
    result = awkward().solve(**options)
    back = cadmm.read_result(result.to_csv(tmp_path))
    for name in ("allocation", "price_history", "starts"):
        pd.testing.assert_frame_equal(getattr(back, name), getattr(result, name), check_exact=True)
    np.testing.assert_equal(back.prices, result.prices)
    np.testing.assert_equal(back.x, result.x)
    names = pd.read_csv(tmp_path / "prices.csv").name.tolist()
    assert names == ["'-t", "é[0]", "é[1]", *(f"coupling[2][{k}]" for k in range(3))]
    assert pd.read_csv(tmp_path / "allocation.csv").name[0] == "'=z[0]"
    assert [axes.get_ylabel() for axes in back.plot().axes][2:] == ["Price", "Imbalance"]


def test_a_users_own_prices_file_is_left_alone(tmp_path):
    x, own = cp.Variable(), tmp_path / "prices.csv"
    plain, coupled = cadmm.Problem(x, [x**2]).solve(), generators().problem().solve()
    own.write_text("mine")
    plain.to_csv(tmp_path)
    plain.to_csv(tmp_path, overwrite=True)
    assert own.read_text() == "mine"
    coupled.to_csv(tmp_path / "b")
    plain.to_csv(tmp_path / "b", overwrite=True)
    assert not (tmp_path / "b" / "prices.csv").exists()


@pytest.mark.parametrize("text", ["name,price\na,1\n", "name;price\n" + "a;1,5\n" * 4])
def test_a_damaged_prices_file_is_named(text, tmp_path):
    flows().problem().solve().to_csv(tmp_path)
    (tmp_path / "prices.csv").write_text(text)
    with pytest.raises(cadmm.DataError, match="prices.csv is damaged: it should have 4 rows"):
        cadmm.read_result(tmp_path)


def test_a_long_record_of_prices_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr(price_history, "KEPT", 40)
    result = flows().problem().solve(method="admm")
    t = result.price_history.t.to_numpy()
    assert 5 <= len(t) <= 12 and t[-1] == result.iterations and np.ptp(np.diff(t[:-1])) == 0
