"""Reading and writing tables. `tables.py` chooses a file's reader, and `export.py` its writer.

A text file passes through `decoding.py` (bytes to lines), `text.py` (lines to records), `records.py` (records to
named columns, where `layout.py` finds the table) and `cells.py` (columns to values). A worksheet joins at the records,
and JSON at the cells.
"""
