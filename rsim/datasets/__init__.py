"""Data to try the package on: one real table, and the simulation designs of the paper."""

from rsim.datasets._concrete import concrete
from rsim.datasets._simulate import simulate

__all__ = ["concrete", "simulate"]
