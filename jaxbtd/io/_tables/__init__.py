"""Tables of numbers in CSV and text files, as people and programs save them."""

from jaxbtd.io._tables._rows import Dialect
from jaxbtd.io._tables._table import Column, Table, read_table, write_table

__all__ = ["Column", "Dialect", "Table", "read_table", "write_table"]
