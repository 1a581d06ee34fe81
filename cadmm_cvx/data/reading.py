"""One call of `read_table`: what the user asked for, and what the user is to be told."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cadmm_cvx.data.table_cells import DataError, shown

OR_DROP = "set 'missing' to 'drop' (--missing drop) to leave out incomplete rows."
_QUOTED_ROWS = 5  # more skipped rows than this are counted, and not quoted one by one
_LISTED_RUNS = 10


@dataclass(frozen=True)
class Reading:
    """The options of `read_table`, and its notes so far. Rows count from 1."""

    columns: Sequence[str] | None
    drop: Sequence[str] = ()
    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: str = "refuse"
    target: str | None = None
    notes: list[str] = field(default_factory=list)
    skipped: dict[int, str] = field(default_factory=dict)  # the text of rows that are no data

    def check(self) -> None:
        header, separator = self.header, self.separator
        if header is not None and (type(header) is not int or header < 0):
            raise DataError(f"'header' must be a row's number, or 0 for no names; not {header!r}")
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise DataError(f"'separator' must be one character, not {separator!r}")
        if self.decimal not in (None, ".", ","):
            raise DataError(f"'decimal' must be '.' or ',', not {self.decimal!r}")
        if self.missing not in ("refuse", "drop"):
            raise DataError(f"'missing' must be 'refuse' or 'drop', not {self.missing!r}")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise DataError(f"there is no encoding {self.encoding!r}") from None

    def admit_gap(self, fault: str) -> None:
        """Refuse the missing value that `fault` describes, unless incomplete rows are to go."""
        if self.missing != "drop":
            raise DataError(f"{fault}. Fill it, or {OR_DROP}")

    def note_incomplete(self, rows: Sequence[int], total: int, emptiest: str) -> None:
        """Account for the rows left out. The column `emptiest` has the most gaps."""
        most = f"most gaps are in the column {shown(emptiest)}"
        if len(rows) == total:
            raise DataError(f"no row is complete; {most}. Fill it, or name it in 'drop'.")
        noun = "row" if len(rows) == 1 else "rows"
        self.notes.append(
            f"left out {len(rows)} incomplete {noun} of {total} ({row_list(rows)}; {most})"
        )

    def report(self) -> str:
        """All the notes. Every skipped row is quoted or counted."""
        rows = sorted(self.skipped)
        if len(rows) > _QUOTED_ROWS:
            first = shown(self.skipped[rows[0]])
            skips = [
                f"skipped {len(rows)} rows that are no data ({row_list(rows)}), from {first} on"
            ]
        else:
            skips = [
                f"skipped row {n}, {shown(text) if (text := self.skipped[n]) else 'which is empty'}"
                for n in rows
            ]
        return "; ".join(skips + self.notes)


def row_list(rows: Sequence[int]) -> str:
    """Ascending row numbers in few words: "rows 2, 5-9"."""
    runs: list[list[int]] = []
    for n in rows:
        if runs and runs[-1][1] == n - 1:
            runs[-1][1] = n
        else:
            runs.append([n, n])
    words = [str(a) if a == b else f"{a}-{b}" for a, b in runs]
    if len(words) > _LISTED_RUNS:
        words[_LISTED_RUNS - 1 : -1] = ["..."]
    return f"{'row' if len(rows) == 1 else 'rows'} {', '.join(words)}"
