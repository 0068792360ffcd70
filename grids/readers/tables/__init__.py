"""The one reader of tables, and what is made of a table: sources, loads, a series or a grid.

`files.open_table` takes a file's cells (`sheets`), finds the table among them (`layout`), and gives a `table.Table`
of text. An object in memory gives its columns through `frames`. `numbers`, `times`, `positions` and `grids.units` say
what the columns mean.
"""
