"""A pass over the rows of a table, which stops at those that may be subtotals."""

from __future__ import annotations

import numpy as np

from rsim._files.figures import Figures, Match, Rows, Spans

# Bounds on the work: earlier rows from which a subtotal may start, and rows screened at once.
_MAX_STARTS = 100
MAX_GROUP = 2**15


class Walk:
    """Adds up the data in some order, and remembers the sums at which groups start."""

    def __init__(self, figures: Figures, order: Rows) -> None:
        self.figures, self.order = figures, order
        self.position, self.last_of_data = -1, 0
        self.after_total = self.is_closed = False
        # The sums so far; and as they stood after each row that stands out, and each total.
        self.running = figures.span(slice(0))
        self.stops, self.totals = [self.running], [self.running]
        # Where the present group starts, how much of it is screened, and what that found.
        self.group_start = self.screened = 0
        self.plain_sums: list[int] = []

    def advance(self, stops: Rows) -> int | None:
        """Go to the next row that is a stop, follows a total, or is the sum since the last."""
        start = self.position + 1
        index = stops.searchsorted(start)
        end = int(stops[index]) if index < len(stops) else len(self.order)
        end = start if self.after_total else self.next_sum(end)
        if end >= len(self.order):
            self.is_closed = self.after_total
            return None
        self.add(self.order[start:end])
        self.position = end
        return int(self.order[end])

    def next_sum(self, limit: int) -> int:
        """Screen ever longer stretches, so that the work stays linear in the rows."""
        start = self.group_start
        while True:
            while self.plain_sums and self.plain_sums[-1] <= self.position:
                self.plain_sums.pop()
            if self.plain_sums:
                return min(self.plain_sums[-1], limit)
            if start + self.screened >= limit or self.screened >= MAX_GROUP:
                return limit
            self.screened = max(64, 4 * self.screened)
            rows = self.order[start : start + self.screened]
            sums = np.nancumsum(self.figures.values[rows[:-1]], axis=0)
            spans = Spans(sums, np.arange(1.0, len(rows))[:, None])
            hits = np.flatnonzero(self.figures.are_sums(rows[1:], spans))
            self.plain_sums = (start + 1 + hits[::-1]).tolist()

    def settle(self, is_total: bool, may_start: bool) -> None:
        """Count the present row as a total or as data."""
        self.after_total = is_total
        if is_total:
            self.group_start, self.screened, self.plain_sums = self.position + 1, 0, []
            if self.running.counts.sum() > self.totals[-1].counts.sum():
                self.totals.append(self.running)
        else:
            self.add(self.order[self.position : self.position + 1])
        if is_total or may_start:
            self.stops.append(self.running)

    def add(self, rows: Rows) -> None:
        if not len(rows):
            return
        self.last_of_data, more = int(rows[-1]), self.figures.span(rows)
        self.running = Spans(self.running.sums + more.sums, self.running.counts + more.counts)

    def open_groups(self) -> list[Spans]:
        """Give the start of the present group; or after a total, of those that it may be in."""
        return self.totals if self.after_total else self.totals[-1:]

    def match(self, starts: list[Spans]) -> Match | None:
        """Compare the present row with the data since each start."""
        starts = [starts[0], *starts[max(1, len(starts) - _MAX_STARTS) :]]
        sums, counts = [s.sums for s in starts], [s.counts for s in starts]
        spans = self.running.less(Spans(np.concatenate(sums), np.concatenate(counts)))
        here = self.order[self.position : self.position + 1]
        return self.figures.match(int(here[0]), spans, self.last_of_data, here)
