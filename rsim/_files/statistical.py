"""The files of Stata and SAS, which pandas reads."""

from __future__ import annotations

import io
import re

import pandas as pd

from rsim._files.grid import Grid
from rsim._files.layout import check_width
from rsim._files.numerals import Decimals
from rsim._files.options import ReadOptions
from rsim._files.packages import reading
from rsim._files.words import clean
from rsim._warnings import warn

_SIGNATURES = {
    # Before Stata 13: the format's number, the byte order, and the file's type.
    "Stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
# pandas reads the 0 of a transport file as the least number that the format has, about 5e-79.
_TRANSPORT_ZERO = 1e-78


def statistical_format(data: bytes) -> str | None:
    """Name the format of a Stata or SAS file."""
    return next((name for name, start in _SIGNATURES.items() if re.match(start, data)), None)


def read_statistical(data: bytes, name: str, options: ReadOptions) -> Grid:
    """Read a file in the format that `statistical_format` has named."""
    if name == "Stata":
        if options.encoding is not None:
            raise ValueError("`encoding` does not apply to a Stata file")
        frame = _read_stata(data)
    else:
        frame = _read_sas(data, name == "SAS transport", options.encoding)
    check_width(frame.shape[1])
    names = [clean(str(column)) for column in frame.columns]
    cells = frame.set_axis(range(len(names)), axis=1).reset_index(drop=True)
    return Grid(names, cells, Decimals(options.decimal, usual="."))


def _read_stata(data: bytes) -> pd.DataFrame:
    """Read Stata's numbers, and in their place the labels of a column whose values all have one."""
    with reading("Stata file"):
        frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    try:
        with reading("Stata file"):
            labelled = pd.read_stata(io.BytesIO(data)).select_dtypes("category")
    except ValueError:
        warn("read the Stata file without its value labels, which repeat; see `categorical`")
        return frame
    for name, column in labelled.items():
        if all(isinstance(label, str) for label in column.cat.categories):
            frame[name] = column
    return frame


def _read_sas(data: bytes, is_transport: bool, encoding: str | None) -> pd.DataFrame:
    with reading("SAS file"):
        if not is_transport:
            return pd.read_sas(io.BytesIO(data), format="sas7bdat", encoding=encoding or "infer")
        frame = pd.read_sas(io.BytesIO(data), format="xport", encoding=encoding or "latin-1")
    for name, column in frame.select_dtypes("number").items():
        frame[name] = column.mask(column.abs() < _TRANSPORT_ZERO, 0.0)
    return frame
