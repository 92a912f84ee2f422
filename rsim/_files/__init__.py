"""Reading tables from files as people really save them."""

from rsim._files.cells import Kind
from rsim._files.formats import open_file
from rsim._files.options import ReadOptions
from rsim._files.table import Table

__all__ = ["Kind", "ReadOptions", "Table", "open_file"]
