"""Reads and writes a matrix in any format. Files are told by content, and then by suffix."""

from liveorm.files.formats.dispatch import (
    FORMATS,
    check_writable,
    format_for,
    read_matrix,
    write_matrix,
)
from liveorm.files.formats.lattice import Elements

__all__ = ["FORMATS", "Elements", "check_writable", "format_for", "read_matrix", "write_matrix"]
