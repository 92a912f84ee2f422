"""Dask collections as partitions that can each be read like a table in memory."""
