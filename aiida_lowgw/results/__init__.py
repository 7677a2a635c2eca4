"""Stored results: the analyses of studies, queries, tables, plots and the report."""
