"""Finding the rows that sum up other rows: totals, subtotals and averages.

A row is known by its arithmetic, so its language and position do not matter. The less it stands
out from the data, the less likely its agreement must be to arise by chance.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from rsim._files.figures import Figures, Match, Rows, Spans
from rsim._files.labels import Labels, Standing
from rsim._files.walk import MAX_GROUP, Walk
from rsim._typing import Mask

# By standing: the chance of a false match, among all rows of that standing, that convinces...
_CONVINCING = (1e-4, 1e-3, 1e-2)
# ...and the chance for one link, in a chain of subtotals that accounts for every row.
_LINKING = (0.02, 0.25, 1.0)
# A sum that proves nothing by itself is worth a warning at this chance.
_DOUBTFUL = 1e-4
# Over fewer rows, a sum in only some of the columns proves too little.
_MIN_ROWS = 5
# The most rows of statistics at one end of a table; `describe` gives eight.
_MAX_BLOCK = 10
# If more rows than this stand out, they are not tried one by one.
_MAX_SUSPECTS = 300


def find_totals(figures: Figures, labels: Labels, plain_means: bool) -> tuple[Mask, Mask]:
    """Mark the rows that sum up others, and those that only might.

    With `plain_means`, a first or last row of means counts, if the table has no labels.
    """
    with np.errstate(all="ignore"):  # Empty sets and huge values give NaN, which matches nothing.
        search = _Search(figures, labels, plain_means).run()
        if labels.forget_levels(search.found):
            search = _Search(figures, labels, plain_means).run()
    return search.found, (search.doubtful | labels.called_total) & ~search.found


class _Search:
    def __init__(self, figures: Figures, labels: Labels, plain_means: bool) -> None:
        self.figures, self.labels, self.plain_means = figures, labels, plain_means
        self.standing = labels.standing()
        self.n_rows = len(self.standing)
        self.n_peers = [int((self.standing >= level).sum()) for level in Standing]
        few = [k for k in (Standing.ODD, Standing.NAMED) if self.n_peers[k] <= _MAX_SUSPECTS]
        self.suspect = self.standing >= min(few, default=len(Standing))
        self.found = np.zeros(self.n_rows, bool)
        self.doubtful = np.zeros(self.n_rows, bool)

    def run(self) -> _Search:
        self.find_grand_totals()
        n_grand = self.found.sum()
        self.find_subtotals(np.arange(self.n_rows))
        self.find_subtotals(np.arange(self.n_rows)[::-1])
        if self.found.sum() > n_grand:
            self.find_grand_totals()
        self.find_statistics()
        self.find_stale_total()
        return self

    def convinces(self, row: int, match: Match, of_all: bool) -> bool:
        """Whether a match proves a row to be a summary of all the data, or of some."""
        standing = self.standing[row]
        at_end = of_all and match.n_sums and min(row, self.n_rows - 1 - row) < _MAX_BLOCK
        chance = match.chance * min(self.n_peers[standing], 2 if at_end else self.n_rows)
        if match.size < 2:
            return False
        in_full = match.n_agreeing == match.n_filled
        if of_all and match.n_sums:
            proven = match.entire or standing >= Standing.ODD + (match.size < _MIN_ROWS)
        elif standing == Standing.NAMED:
            proven = match.n_sums > 0 or 2 * match.n_agreeing > match.n_filled
        elif match.n_sums:
            proven = in_full and standing == Standing.ODD and chance <= _CONVINCING[0]
        else:  # A mean in some columns is how gaps are often filled in.
            proven = of_all and in_full and match.n_filled >= 2
            self.doubtful[row] |= proven and self.plain_means and chance <= _DOUBTFUL
            proven &= standing == Standing.ODD or (self.plain_means and not self.labels.groupings)
        self.doubtful[row] |= match.n_sums > 0 and (of_all or in_full) and chance <= _DOUBTFUL
        return bool(proven and chance <= _CONVINCING[standing])

    def find_grand_totals(self) -> None:
        """Try sets of rows as all the summaries, each against the rest and its groups."""
        left = np.flatnonzero(~self.found)
        everything = self.figures.span(~self.found)
        for rows, by_group in self.candidates(left, everything):
            if not 0 < len(rows) <= len(left) - 2:
                continue
            data = ~self.found
            data[rows] = False
            rest = everything.less(self.figures.span(rows))
            groupings = self.labels.groupings if by_group else []
            sets = [rest, *(self.figures.groups(data, codes) for codes in groupings)]
            proven = self.summaries_among(rows, sets, np.flatnonzero(data))
            if proven:
                self.found[proven] = True
                # Rows that the total passes over may be data added later, or other statistics.
                self.found[self.figures.statistics_among(rows, data)] = True
                return self.find_grand_totals()

    def summaries_among(self, rows: Rows, sets: list[Spans], data: Rows) -> list[int]:
        """Pick the rows that sum up the first of `sets`, which is all the data, or a group."""

        def sums_up(row: int) -> bool:
            neighbour = int(data[max(int(data.searchsorted(row)) - 1, 0)])
            matches = (self.figures.match(row, spans, neighbour, rows) for spans in sets)
            return any(m and self.convinces(row, m, of_all=k == 0) for k, m in enumerate(matches))

        ends = [*rows[:_MAX_BLOCK], *rows[_MAX_BLOCK:][-_MAX_BLOCK:]]
        return list(filter(sums_up, rows)) if any(map(sums_up, ends)) else []

    def candidates(self, left: Rows, everything: Spans) -> Iterator[tuple[Rows, bool]]:
        """Yield rows that may be all the summaries, and whether to try them against groups."""
        for near, far in product(range(1, _MAX_BLOCK + 1), range(3)):
            if near >= far and near + far < len(left):
                yield np.r_[left[:far], left[-near:]], False
                yield np.r_[left[:near], left[len(left) - far :]], False
        suspect = self.suspect[left]
        yield left[suspect & (self.standing[left] == Standing.NAMED)], True
        yield left[suspect], True
        yield left[np.logical_and.accumulate(suspect[::-1])[::-1]], True
        for start in range(0, len(left), MAX_GROUP):  # A total that was sorted in with the data.
            rows = left[start : start + MAX_GROUP]
            others = Spans(everything.sums - self.figures.values[rows], everything.counts)
            for row in rows[self.figures.are_sums(rows, others)][:_MAX_BLOCK]:
                yield np.array([row]), False

    def find_subtotals(self, order: Rows) -> None:
        """Walk the rows in `order`, trying each likely one against those since an earlier one."""
        walk = Walk(self.figures, order)
        stops = np.flatnonzero((self.suspect | self.found)[order])
        links: dict[int, Match] = {}
        n_misses = 0
        while n_misses <= 2 * _MAX_SUSPECTS and (row := walk.advance(stops)) is not None:
            is_total = bool(self.found[row])
            if not is_total and (match := walk.match(walk.stops)):
                is_total = self.found[row] = self.convinces(row, match, of_all=False)
            if not is_total and (match := walk.match(walk.open_groups())):
                is_total = self.links(row, match)
                if is_total:
                    links[row] = match
            n_misses += not is_total
            walk.settle(is_total, may_start=bool(self.suspect[row]))

        groups = [match for match in links.values() if match.size > 1]
        n_groups = len(groups) + int(self.found.sum())
        chance = np.prod([match.chance for match in groups]) if groups else 1
        # Rows given twice also form a chain, of groups of one.
        if walk.is_closed and n_groups >= max(2, len(links) / 3):
            self.found[list(links)] = chance < _CONVINCING[0] or self.found.sum() >= 2

    def links(self, row: int, match: Match) -> bool:
        standing = self.standing[row]
        partial = standing > Standing.PLAIN and match.n_sums > 0 and match.size > 1
        likely = min(match.chance, 1) <= _LINKING[standing]
        return bool(likely and (match.entire or partial))

    def find_statistics(self) -> None:
        """Take the rows at either end that are named as a median, a count or the like, and are."""
        left = np.flatnonzero(~self.found)
        named = self.labels.odd[left] & (self.standing[left] == Standing.NAMED)
        at_ends = np.logical_and.accumulate(named) | np.logical_and.accumulate(named[::-1])[::-1]
        data = ~self.found
        data[left[at_ends]] = False
        if at_ends.any() and data.sum() >= _MIN_ROWS:
            for row in self.figures.statistics_among(left[at_ends], data):
                self.found[row] = self.figures.rarity(row, data) <= _CONVINCING[Standing.ODD]
                self.doubtful[row] = True

    def find_stale_total(self) -> None:
        """Take a last row called "Total" that does not add up, if it cannot be data either."""
        left = np.flatnonzero(~self.found)
        if len(left) < 2 or not self.labels.called_total[row := left[-1]]:
            return
        own, others = abs(self.figures.values[row]), abs(self.figures.values[left[:-1]])
        towers = own > np.fmax(np.fmax.reduce(others, axis=0), np.nansum(others, axis=0) / 2)
        mostly = 2 * towers.sum() >= (~np.isnan(own)).sum()
        self.found[row] = mostly or (towers.any() and self.labels.lacks_what_all_have[row])
