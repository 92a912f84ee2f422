"""A table as read from a file, whose columns are found by name and converted on request."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rsim._command.files.cells import Decimals, Kind, clean, convert, is_missing_number
from rsim._command.files.layout import fold, is_number
from rsim._command.files.options import note

_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)
_FOOTNOTE = re.compile(
    r"[#*`©]|\(\d+ rows?|\w[\w ]*: |(sources?|notes?|generated|exported)\b", re.I
)
# More lines than this below a table are no longer a footer.
_MAX_FOOTER_ROWS = 20
# The most column names that a message lists.
_MAX_LISTED = 12


class Table:
    """The rows of data in a file, without empty rows, footers and row numbers.

    Parameters
    ----------
    names : sequence of str
        One for each column of `cells`, empty where the file gives none.
    cells : DataFrame
        Every record below the header, with rows and columns numbered from 0.
    decimals : Decimals
        What is known about the decimal mark.
    line_of : callable, optional
        Gives a record's line in the file, if the format has lines.
    as_written : callable, optional
        Gives a column's original text, if the types in `cells` are a parser's guesses.

    Attributes
    ----------
    names : list of str
        The columns, in the file's order.
    index : RangeIndex
        The data rows, counted from 1.
    """

    def __init__(
        self,
        names: Sequence[str],
        cells: pd.DataFrame,
        decimals: Decimals,
        line_of: Callable[[int], int] | None,
        as_written: Callable[[int], pd.Series] | None = None,
    ) -> None:
        self._decimals, self._line_of, self._as_written = decimals, line_of, as_written
        if line_of is not None:
            cells = _without_footer(_without_empty_rows(cells), line_of)
        if cells.empty:
            raise ValueError("the file has column names but no rows of data")
        self._cells = cells
        self.index = pd.RangeIndex(1, len(cells) + 1, name="row")

        self.names: list[str] = []
        self._positions: list[int] = []
        leftmost = True
        for position, name in enumerate(names):
            # pandas calls a column "Unnamed: 0" on reading its own row numbers back.
            unnamed = not name or re.fullmatch(r"Unnamed: \d+(\.\d+)?", name)
            if unnamed and _is_blank(cells[position]).all():
                continue
            if unnamed and leftmost and _holds_row_labels(cells[position]):
                continue
            leftmost = False
            self.names.append(" ".join(name.split()) or f"x{position + 1}")
            self._positions.append(position)

    def find(self, name: str) -> str | None:
        """Return the file's spelling of a name typed in any case, or None if it is absent."""
        if name in self.names:
            return name
        matches = list(dict.fromkeys(own for own in self.names if fold(own) == fold(name)))
        if len(matches) > 1:
            raise ValueError(f"{name!r} could be {_listed(matches)}; type the name exactly")
        return matches[0] if matches else None

    def resolve(self, name: str) -> str:
        """Return the file's spelling of a name, or raise an error that suggests one."""
        if (found := self.find(name)) is not None:
            return found
        folded = {fold(own): own for own in self.names}
        if close := difflib.get_close_matches(fold(name), folded, n=1, cutoff=0.7):
            raise ValueError(f"there is no column {name!r}; did you mean {folded[close[0]]!r}?")
        raise ValueError(
            f"there is no column {name!r} among {_listed(self.names)}; "
            "if those are not the column names, see --header-row and --delimiter"
        )

    def is_empty(self, name: str) -> bool:
        """Whether a column has nothing in any row."""
        return bool(_is_blank(self._cells[self._position(name)]).all())

    def column(self, name: str, kind: Kind = "auto") -> pd.Series:
        """Convert one column.

        Parameters
        ----------
        name : str
            The column, in any case.
        kind : {"auto", "number", "category", "text"}
            "auto" gives numbers if most cells are numbers, and then all must be. "category"
            gives numbers only if all cells are. "text" keeps words such as NA.

        Returns
        -------
        Series
            Of floats, truth values or text, labelled by data row. Missing cells are NaN or NA.

        Raises
        ------
        ValueError
            If the column is absent or ambiguous, or if a cell should be a number and is not.
        """
        name = self.resolve(name)
        position = self._position(name)
        cells = self._cells[position]
        guessed = self._as_written is not None
        # With the decimal mark unknown, the parser's 1.234 may be the writer's 1234.
        doubtful = guessed and cells.dtype.kind == "f" and self._decimals.likely is None
        if cells.dtype.kind in "iuf" and kind in ("auto", "number") and not doubtful:
            return pd.Series(cells.to_numpy(dtype=float), self.index, name=name)
        if self._as_written is not None and pd.api.types.infer_dtype(cells) != "string":
            cells = self._as_written(position).loc[cells.index]
        return convert(cells.set_axis(self.index).rename(name), kind, self._decimals, self.locate)

    def locate(self, position: int) -> str:
        """Describe the row at a position from 0, in the terms of the file."""
        row = f"data row {position + 1}"
        if self._line_of is None:
            return row
        return f"{row} (line {self._line_of(int(self._cells.index[position]))})"

    def _position(self, name: str) -> int:
        if self.names.count(name) > 1:
            raise ValueError(
                f"{self.names.count(name)} columns are called {name!r}; "
                "rename them, or leave them out with --exclude"
            )
        return self._positions[self.names.index(name)]


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:60]) for name in names[:_MAX_LISTED])
    return shown + (f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else "")


def _is_blank(cells: pd.Series) -> NDArray[np.bool_]:
    if cells.dtype.kind in "iufb":
        return np.asarray(cells.isna())
    codes, distinct = pd.factorize(cells)
    blank = [isinstance(value, str) and not clean(value) for value in distinct.tolist()]
    return np.asarray(np.array([*blank, True])[codes])


def _without_empty_rows(cells: pd.DataFrame) -> pd.DataFrame:
    empty = np.arange(len(cells))
    # Numeric columns first: they are quick to check, and one of them usually clears every row.
    for position in sorted(cells, key=lambda j: cells[j].dtype.kind not in "iuf"):
        empty = empty[_is_blank(cells[position].iloc[empty])]
        if not len(empty):
            return cells
    return cells.drop(index=cells.index[empty])


def _without_footer(cells: pd.DataFrame, line_of: Callable[[int], int]) -> pd.DataFrame:
    """Drop footnotes and a row of totals from the end, and say so."""
    for _ in range(min(_MAX_FOOTER_ROWS, len(cells) - 1)):
        last = cells.iloc[-1].dropna()
        filled = {j: text for j, value in last.items() if (text := clean(str(value)))}
        position, label = next(iter(filled.items()))
        if is_number(label) or is_missing_number(label) or cells.shape[1] == 1:
            break
        if len(filled) == 1 and _FOOTNOTE.match(label):
            description = "a footnote"
        elif _TOTAL.fullmatch(label) and (cells[position] == last[position]).sum() == 1:
            description = "a row of totals"
        else:
            break
        note(f"left out line {line_of(int(cells.index[-1]))}, which seems to be {description}")
        cells = cells.iloc[:-1]
    return cells


def _holds_row_labels(cells: pd.Series) -> bool:
    """Whether an unnamed first column numbers or names the rows, rather than measuring them."""
    if cells.dtype.kind == "f":
        return bool((cells % 1 == 0).all())
    # Whole numbers may repeat, as they do after pandas.concat.
    return cells.dtype.kind in "iu" or bool(cells.is_unique)
