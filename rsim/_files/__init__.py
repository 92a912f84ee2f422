"""Reading tables from files as people really save them.

Only the command reads files, so the messages here name its flags.
"""

from rsim._files.cells import Kind
from rsim._files.options import FileWarning, ReadOptions, note
from rsim._files.reader import read_table
from rsim._files.table import Table

__all__ = ["FileWarning", "Kind", "ReadOptions", "Table", "note", "read_table"]
