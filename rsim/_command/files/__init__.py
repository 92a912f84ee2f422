"""Reading tables from files as people really save them.

Only the command reads files, so the messages here name its flags.
"""

from rsim._command.files.cells import Kind
from rsim._command.files.options import FileWarning, ReadOptions, note
from rsim._command.files.reader import read_table
from rsim._command.files.table import Table

__all__ = ["FileWarning", "Kind", "ReadOptions", "Table", "note", "read_table"]
