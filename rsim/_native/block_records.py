"""The C core's structs for block terms, as named tuples; src_c/rsim.h describes their fields."""

from __future__ import annotations

from typing import NamedTuple

from rsim._typing import Codes, Floats

NO_CYCLE, YEAR, WEEK, DAY = range(4)


class Margin(NamedTuple):
    """One column as a short local basis: a factor's levels, or hats on a number's knots.

    The last place is for a factor's unseen levels, or for the empty cells that a `flag` marks.
    """

    column: int  # among the factors, or with knots among the numbers
    size: int
    knots: Floats | None = None
    flag: int = -1
    cycle: int = NO_CYCLE


class Blocks(NamedTuple):
    """Block terms, each as the places of its outer and inner margin, and its table."""

    margins: tuple[Margin, ...]
    terms: tuple[tuple[int, int, Floats], ...]


class BlockShape(NamedTuple):
    """The size of a block term's table, and how many of its margins are hats."""

    n_outer: int
    n_inner: int
    n_hats: int


class BlockRows(NamedTuple):
    """The places of some rows along a block term's margins."""

    outer: Floats | None
    inner: Floats
    shape: BlockShape


class BlockSystem(NamedTuple):
    """A block term's own equations, with the other terms held."""

    shape: BlockShape
    prior: Floats
    gram: Floats
    score: Floats
    coef: Floats


class Binned(NamedTuple):
    """A margin as the screen of pairs sees it."""

    size: int
    bins: Codes
    covariance: Floats | None
