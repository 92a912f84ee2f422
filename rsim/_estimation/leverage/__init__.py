"""Rows that are unusual in their covariates: finding them, and testing whether they may stay."""
