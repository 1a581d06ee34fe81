"""No row of a sheet vanishes in silence, and a damaged file is bad input."""

import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat
from test_tables import CLEAN, read, write

from cadmm_cvx import DataError
from cadmm_cvx.command.main import main

HEAD, ROWS = list(CLEAN), CLEAN.to_numpy().tolist()
SHEET = "xl/worksheets/sheet1.xml"


def workbook(*rows, edit=lambda sheet: None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows or [HEAD, *ROWS]:
        book.active.append(row)
    edit(book.active)
    book.save(file)
    return file.getvalue()


def parts(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def patched(pattern, replacement, content=None):
    members = parts(content or workbook())
    sheet, count = re.subn(pattern, replacement, members[SHEET].decode())
    assert count
    return zipped(members | {SHEET: sheet})


def hide(sheet):
    sheet.row_dimensions[3].hidden = True


def merged(span):
    return lambda sheet: sheet.merge_cells(span)


FORMULAS = workbook(HEAD, *ROWS, ["=A2", "=B2", "=C2"])
SAME = {
    "a wrong extent": (patched('ref="A1:C4"', 'ref="A1:B2"'), ""),
    "rows out of order": (patched('(<row r="2".*?</row>)(.*</row>)', r"\2\1"), ""),
    "cells out of order": (patched('(<c r="A3".*?</c>)(.*?)</row>', r"\2\1</row>"), ""),
    "one number for all rows": (patched(r'<row r="\d"', '<row r="1"'), ""),
    "no addresses": (patched(r' r="\w+"', ""), ""),
    "a long gap": (patched(r'r="(\w?)4"', r'r="\g<1>1000000"'), ""),
    "a saved formula": (patched("<v>20</v>", "<f>2*B2</f><v>20</v>"), ""),
    "formulas that give nothing": (patched(r'(<c r="\w5")', r'\1 t="str"', FORMULAS), ""),
    "a hidden row": (workbook(edit=hide), "hidden or filtered row 3"),
    "a merged title": (workbook(["Plant"], HEAD, *ROWS, edit=merged("A1:C1")), "row 1, 'Plant'"),
    "a comment": (workbook(HEAD, ROWS[0], ["# recalibrated"], *ROWS[1:]), "skipped row 3"),
    "labels with #": (
        workbook(["ID", *HEAD], *([f"#{i}", *row] for i, row in enumerate(ROWS))),
        "left out column 1",
    ),
    "a row of words": (workbook(HEAD, ["n.d."] * 3, *ROWS), "skipped row 2"),
}
REFUSED = {
    "formulas without values": (FORMULAS, "row 5.*no saved value"),
    "such formulas first": (workbook(HEAD, ["=1", "=2", "=3"], *ROWS), "row 2.*no saved value"),
    "merged numbers": (workbook(edit=merged("B2:B3")), "row 3, column 'b'.*merged"),
    "numbers after a #": (workbook(HEAD, ["#4", 5, 6], *ROWS), "row 2.*'#4'"),
    "a cell twice": (patched('r="A3"', 'r="A2"'), "damaged.*A2 twice"),
    "a lost sheet": (zipped(parts(workbook()) | {SHEET: None}), "damaged.*'Sheet' is lost"),
    "no workbook part": (zipped(parts(workbook()) | {"xl/workbook.xml": None}), "damaged"),
    "a lost string": (patched('r="B2" t="n"', 'r="B2" t="s"'), "damaged"),
    "bad XML": (patched("</sheetData>", ""), "damaged"),
    "an encrypted archive": (
        re.sub(b"(PK\x01\x02....)\x00", b"\\1\x01", workbook(), flags=re.S),
        "encrypted",
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_every_row_is_read_or_named(form, tmp_path):
    content, expected = SAME[form]
    table, notes = read(write(tmp_path, content))
    pd.testing.assert_frame_equal(table, CLEAN, check_exact=True)
    assert expected in notes and bool(notes) == bool(expected)


@pytest.mark.parametrize("form", REFUSED)
def test_what_cannot_be_read_is_refused_even_if_gaps_may_go(form, tmp_path):
    content, expected = REFUSED[form]
    with pytest.raises(DataError, match=expected):
        read(write(tmp_path, content), missing="drop")


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#SPILL!", "#CALC!"])
def test_a_row_of_errors_is_incomplete(error, tmp_path):
    path = write(tmp_path, workbook(HEAD, [error] * 3, *ROWS))
    with pytest.raises(DataError, match="row 2"):
        read(path)
    table, notes = read(path, missing="drop")
    assert table.equals(CLEAN) and "1 incomplete row of 4" in notes


def test_doubtful_cells_get_a_note(tmp_path):
    uncalculated = patched(r"<v ?/>|<v></v>", "<v>0</v>", FORMULAS)
    assert "every formula has the saved value 0" in read(write(tmp_path, uncalculated))[1]
    assert "row 3, which is empty" in read(write(tmp_path, workbook(["y"], [5], [], [7])))[1]


def test_the_command_calls_a_damaged_workbook_bad_input(tmp_path, capsys):
    path = write(tmp_path, REFUSED["a lost string"][0])
    with pytest.raises(SystemExit) as end:
        main(["solve", "lad", "--data", str(path), "--target", "y", "--out", str(tmp_path / "fit")])
    assert end.value.code == 2 and "damaged" in capsys.readouterr().err


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def damage(content, rng):
    """Cut short, or with a few bytes overwritten or lost."""
    at, span = rng.integers(len(content)), rng.choice([1, 1, 4])
    new = rng.choice([rng.bytes(span).hex(), bytes([rng.integers(20)]).hex() * span, "", "cut"])
    return content[:at] + (b"" if new == "cut" else bytes.fromhex(new) + content[at + span :])


ARRAYS = {"A": CLEAN.to_numpy()[:, :2], "y": CLEAN["y"].to_numpy()}
MATLAB = ARRAYS | {"A": sparse.csc_array(ARRAYS["A"]), "title": "plant"}
CHECKSUMMED = {
    "xlsx": zipped(parts(workbook())),
    "npz": saved(lambda file: np.savez_compressed(file, **ARRAYS)),
    "gz": gzip.compress(CLEAN.to_csv(index=False).encode(), mtime=0),
}
FILES = CHECKSUMMED | {
    "npy": saved(lambda file: np.save(file, ARRAYS["A"])),
    "mat": saved(lambda file: savemat(file, MATLAB | {"more": {"z": ARRAYS["y"]}})),
    "packed mat": saved(lambda file: savemat(file, MATLAB, do_compression=True)),
    "old mat": saved(lambda file: savemat(file, MATLAB, format="4")),
    "libsvm": b"+1 1:0.5 3:-2\n-1 qid:1\n+1 2:7 4:1e-3\n",
}


@pytest.mark.parametrize("form", FILES)
def test_random_damage_is_a_data_error_or_leaves_a_table(form, tmp_path):
    rng, path, refused = np.random.default_rng(0), tmp_path / f"table.{form[-3:]}", 0
    for _ in range(200):
        path.write_bytes(damage(FILES[form], rng))
        try:
            table, _ = read(path)
        except DataError:
            refused += 1
        else:
            assert np.isfinite(table.to_numpy()).all()
            assert form not in CHECKSUMMED or np.array_equal(table, CLEAN)
    assert 30 < refused < 200


@pytest.mark.parametrize("value", [0, 14, 10**9])
def test_no_word_of_a_mat_file_can_crash_scipy(value, tmp_path):
    content, refused = FILES["mat"], 0
    for at in range(128, len(content), 4):
        try:
            read(write(tmp_path, content[:at] + value.to_bytes(4, "little") + content[at + 4 :]))
        except DataError:
            refused += 1
    assert refused > 30


@pytest.mark.parametrize("form", ["xlsx", "npz"])
def test_random_damage_inside_a_sound_archive(form, tmp_path):
    rng, members, refused = np.random.default_rng(0), parts(FILES[form]), 0
    for name, content in members.items():
        for broken in [None, b"", *(damage(content, rng) for _ in range(15))]:
            try:
                read(write(tmp_path, zipped(members | {name: broken})))
            except DataError:
                refused += 1
    assert refused > 15
