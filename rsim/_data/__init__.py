"""Checking arrays, encoding data frames and reading files."""
