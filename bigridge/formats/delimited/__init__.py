"""Delimited text as people save it: bytes to lines, lines to cells, cells to a binary spool."""
