"""Each form of a file gives the published fit of Brownlee's stack loss, through the command."""

import numpy as np
import pytest
from statsmodels.datasets import stackloss
from test_tables import PROSE

import cadmm_cvx as cadmm
from cadmm_cvx.command.main import main

TABLE = stackloss.load_pandas().data.rename(columns={"STACKLOSS": "label"})
PUBLISHED = [-39.68985507, 0.83188406, 0.57391304, -0.06086957]
CSV = TABLE.to_csv(index=False)
FORMS = {
    "row names": TABLE.set_axis(range(1, 22)).to_csv(index_label="rownames"),
    "text labels": TABLE.set_axis([f"day {i}" for i in range(21)]).to_csv(index_label="ID"),
    "gaps": CSV + "90,NA,20,80\n,1,2,3\n",
    "tabs among spaces": "".join("{}  {}\t{} {}\n".format(*x.split(",")) for x in CSV.split()),
    "prose": PROSE + "Data:  " + CSV.replace(",", "   "),
    "libsvm": "".join("{} 1:{} 2:{} 3:{}\n".format(*row) for row in TABLE.to_numpy()),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_fit_is_the_clean_file_s(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows").write_text(FORMS[form], encoding="utf-8")
    with pytest.raises(SystemExit) as end:
        main(
            [
                "solve",
                "lad",
                "--data",
                "rows",
                "--target",
                "label",
                "--missing",
                "drop",
                "--out",
                "fit",
            ]
        )
    assert end.value.code == 0
    np.testing.assert_allclose(cadmm.read_result("fit").x, PUBLISHED, atol=1e-4)
