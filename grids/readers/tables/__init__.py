"""Readers of CSV files: a row for each cell, a map laid out in rows and columns, or a series."""
