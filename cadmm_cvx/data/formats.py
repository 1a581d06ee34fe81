"""Opening a file of data: its compression, its format and its encoding, all from its content."""

import bz2
import codecs
import gzip
import json
import lzma
import re
import stat
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.table_cells import DataError, refusing_damage

MAX_BYTES, MAX_WORKBOOK_BYTES = 4 * 10**9, 10**9
_CHUNK_BYTES = 1 << 20
_PACKED: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    rb"\x89HDF": "an HDF5 file. Save it as npz, as CSV, or from MATLAB with save(..., '-v7')",
    rb"%PDF": "a PDF document. Save the table as CSV",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run any code. Save it in another format",
    rb"(?i)(\s|%.*\n)*+@relation\s": "an ARFF file. Save it as CSV",
    rb"([#%].*\n)*?[#%] name: .*\n[#%] type: ": "in Octave's text format. Use save('-v7', ...)",
    rb".*\n.*\n[RPCI][SUHZR][AE] +\d+ +\d+": "a Harwell-Boeing file. Save it as Matrix Market",
}


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[tuple[Path, str]]:
    """The unpacked file and its format. Errors get the file's name, and notes become a warning."""
    try:
        reading.check()
        if not stat.S_ISREG(path.stat().st_mode):
            raise DataError("it is a folder or a stream, not a file")
        with _unpacked(path) as plain:
            kind = _find_format(plain)
            if reading.sheet is not None and kind != "xlsx":
                raise DataError("'sheet' is set, but this is not a workbook")
            yield plain, kind
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except (DataError, UnicodeError) as error:
        raise DataError(f"{path}: {error}") from None
    if report := reading.report():
        warnings.warn(f"{path}: {report}", stacklevel=4)


def find_encoding(path: Path, notes: list[str]) -> str:
    """The file's form of Unicode, or else the code page in which Excel saves CSV."""
    encoding = json.detect_encoding(head := _head(path))
    if re.search(r"\0|\A[\x01-\x08]", head.decode(encoding, "replace")):
        raise DataError("it is not text, xlsx, npy, npz or mat. Save it in one of these formats.")
    try:
        codecs.utf_8_decode(head if encoding == "utf-8" else b"")
    except UnicodeDecodeError:
        notes.append("not UTF-8, so read as Windows-1252; if names look wrong, set 'encoding'")
        return "cp1252"
    return encoding


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_CHUNK_BYTES)


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy without its gzip, bzip2 or xz compression."""
    unpack = next((way for start, way in _PACKED.items() if re.match(start, _head(path))), None)
    if unpack is None:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="cadmm-", ignore_cleanup_errors=True) as folder:
        plain = Path(folder, "table" + Path(path.stem).suffix)
        with unpack(path) as source, plain.open("wb") as copy:
            while True:
                with refusing_damage("compressed file"):
                    chunk = source.read(_CHUNK_BYTES)
                if not copy.write(chunk):
                    break
                _check_size(copy.tell(), MAX_BYTES)
        yield plain


def _find_format(path: Path) -> str:
    head, size, kind = _head(path).removeprefix(codecs.BOM_UTF8), path.stat().st_size, "text"
    for start, what in _REFUSED.items():
        if re.match(start, head):
            raise DataError(f"it is {what}.")
    if head.startswith(b"\x93NUMPY"):
        kind = "npy"
    elif re.match(rb"(?i)\s*%%?MatrixMarket", head):
        kind = "Matrix Market"
    elif head.startswith(b"PK\x03\x04"):
        with refusing_damage("archive"), zipfile.ZipFile(path) as archive:
            members = {member.filename: member.file_size for member in archive.infolist()}
        size = sum(members.values())
        if any(name.startswith("xl/") and name.endswith(".xml") for name in members):
            kind = "xlsx"
        elif all(name.endswith(".npy") for name in members):
            kind = "sparse npz" if {"format.npy", "shape.npy"} <= set(members) else "npz"
        else:
            raise DataError("it is an archive, but not xlsx or npz. Unzip it, or save it as CSV.")
    elif b"\0" in head and (head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        kind = "mat"
    _check_size(size, MAX_WORKBOOK_BYTES if kind == "xlsx" else MAX_BYTES)
    return kind


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise DataError(
            f"it holds at least {size / 1e9:.1f} GB, and the limit is {limit / 1e9:g} GB. Split it "
            "into one file per MPI rank, or load it in your problem file."
        )
