"""Two classes, however they are spelled, and the formats of other tools."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import io
from test_command import command  # noqa: F401

import cadmm_cvx as cadmm
from problems import federated_classifier, nonconvex_logistic, sparse_classifier

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.standard_normal((30, 2)), columns=["a", "b"])
LATER = (TABLE.a + RNG.standard_normal(30) > 0).to_numpy()


def labelled(first, second):
    return TABLE.assign(kind=np.where(LATER, second, first))


@pytest.mark.parametrize("gallery", [sparse_classifier, nonconvex_logistic, federated_classifier])
@pytest.mark.parametrize("pair", [("mine", "Rock"), ("FALSE", "TRUE"), (2, 4), (-1, 0), (0.5, 7)])
def test_any_two_labels_give_the_objective_of_0_and_1(gallery, pair, tmp_path):
    labelled(*pair).to_csv(path := tmp_path / "sonar.csv", index=False)
    table = cadmm.read_table(path, target="Kind")
    assert table.kind.tolist() == labelled(*pair).kind.tolist()
    given, plain = (gallery.build(data=t, target="kind").problem for t in (table, labelled(0, 1)))
    assert given.value([0.3, 1, -2]) == pytest.approx(plain.value([0.3, 1, -2]), rel=1e-12)


def test_the_command_says_which_class_is_which(command):  # noqa: F811
    warnings.simplefilter("default")
    labelled(False, True).to_excel("sonar.xlsx", index=False)
    code, text = command("solve sparse_classifier --data sonar.xlsx --target kind --out a")
    assert code == 0 and "'true' as 1, and 'false' as 0" in text
    assert cadmm.read_result("a").x[1] > 0
    Path("three.csv").write_text("a,kind\n1,rock\n2,mine\n3,fish\n")
    code, text = command("solve sparse_classifier --data three.csv --target kind --out b")
    assert code == 2 and "'fish', 'mine', 'rock'" in text


def test_a_rank_with_one_class_codes_it_as_the_others_do():
    class Ranks:
        def allreduce(self, value, op=None):
            return [*value, "mine"] if isinstance(value, list) else value

    design = cadmm.Part(0, 2, Ranks(), presplit=True).design(labelled("rock", "rock"), "kind")
    assert (design.signs() == 1).all()


def test_gaps_and_stray_words_in_the_target(tmp_path):
    (path := tmp_path / "t.csv").write_text("kind,a\nrock,1\n?,2\n# none\nmine,3\n")
    with pytest.raises(cadmm.DataError, match="row 3, column 'kind'"):
        cadmm.read_table(path, target="kind")
    table = cadmm.read_table(path, target="kind", missing="drop")
    assert table.values.tolist() == [["rock", 1], ["mine", 3]]
    with pytest.raises(cadmm.DataError, match="'rock' is not a number"):
        cadmm.read_table(path, target="a")
    with pytest.raises(cadmm.DataError, match="no column 'knd'. Did you mean 'kind'"):
        cadmm.read_table(path, target="knd")
    path.write_text("kind,a\n1,1\nO,2\n0,3\n")
    with pytest.raises(cadmm.DataError, match="row 3, column 'kind': 'O'"):
        cadmm.read_table(path, target="kind")


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
def test_matrix_market(form, tmp_path):
    io.mmwrite(tmp_path / "t.mtx", form(TABLE.to_numpy()))
    assert cadmm.read_table(tmp_path / "t.mtx").to_numpy() == pytest.approx(TABLE.to_numpy())


@pytest.mark.parametrize(
    "name, text",
    [
        ("ARFF", "% Sonar\n\n@RELATION sonar\n@attribute a real\n@attribute b real\n@data\n1,2\n"),
        ("Octave", "# Created by Octave 8\n# name: A\n# type: matrix\n# rows: 1\n 1 2\n"),
        ("Matrix Market file is damaged", "%%MatrixMarket matrix array real general\n3 2\n1\n"),
    ],
)
def test_a_format_is_refused_by_name(name, text, tmp_path):
    (path := tmp_path / "t").write_text(text, newline="\r\n")
    with pytest.raises(cadmm.DataError, match=name):
        cadmm.read_table(path)


@pytest.mark.parametrize("comment", ["% flow loss", "%flow loss", "#flow loss", "// flow loss"])
def test_a_comment_above_whole_numbers(comment, tmp_path):
    (path := tmp_path / "t.csv").write_text(f"{comment}\n10,7\n13,8\n16,11\n")
    assert cadmm.read_table(path).values.tolist() == [[10, 7], [13, 8], [16, 11]]


def test_one_name_above_commas_is_noted(tmp_path):
    (path := tmp_path / "t.csv").write_text("flow\n10,7\n13,8\n")
    with pytest.warns(UserWarning, match="as one number"):
        assert cadmm.read_table(path).flow.tolist() == [10.7, 13.8]
