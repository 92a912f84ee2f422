"""What a model says of a dispersion that varies: where the rows are noisier, and by how much."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rsim._results.document import Section
from rsim._results.findings import Findings
from rsim._results.text import figure, plain
from rsim._terms.kinds.table import Table
from rsim._typing import Floats


class Profile(NamedTuple):
    """One term of the log of the dispersion, at its levels or knots."""

    name: str
    labels: list[str]
    logs: Floats
    errors: Floats  # their standard errors; NaN along the fitted value


def profiles(found: Findings) -> list[Profile]:
    """Every term of the dispersion, with the widest first."""
    if (dispersion := found.parameters.dispersion) is None:
        return []
    each = [_of_column(found, term) for term in dispersion.terms]
    if len(dispersion.knots):
        fitted = found.parameters.family._respond(dispersion.knots.copy())
        labels, unknown = [figure(value, 3) for value in fitted], np.full(len(fitted), np.nan)
        each.append(Profile("(fitted value)", labels, dispersion.values, unknown))
    return sorted(each, key=lambda profile: -np.ptp(profile.logs))


def noise_section(found: Findings) -> Section:
    """Empty unless the dispersion was offered some columns."""
    parameters = found.parameters
    if (dispersion := parameters.dispersion) is None:
        is_offered = parameters.settings.dispersion_by is not None and parameters.nuisances
        said = ["One dispersion serves all the rows: the data ask for no more."]
        return Section("Dispersion", said if is_offered else [])
    rows = [
        [name, labels[logs.argmin()], labels[logs.argmax()], figure(math.exp(np.ptp(logs)), 3)]
        for name, labels, logs, _ in profiles(found)
    ]
    low, high = (figure(math.exp(end), 2) for end in (dispersion.low, dispersion.high))
    said = [f"Each row is judged by its own dispersion, {low} to {high} times the typical one."]
    note = "Ratio: of the dispersions there, with the other terms held. 4 doubles the scatter."
    return Section(
        "Dispersion", said, ("", "quietest", "noisiest", "ratio"), rows, [note], n_worded=3
    )


def _of_column(found: Findings, term: Table) -> Profile:
    encoding, (margin,) = found.parameters.encoding, term.margins
    position = encoding.column_names.index(term.name)
    if margin.knots is None:
        labels = [plain(level) for level in encoding.levels[position] or ()]
    elif (clock := encoding.conversion(position).clock) is not None:
        labels = [str(time)[:10] for time in clock.shown(margin.knots)]
    else:
        labels = [figure(knot) for knot in margin.knots]
    labels += ["empty"] * (margin.flag >= 0)
    shown = slice(len(labels))  # a factor's last place is for unseen levels
    return Profile(plain(term.name), labels, term.values[shown], np.sqrt(term.variances[shown]))
