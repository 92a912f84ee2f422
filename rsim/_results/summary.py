"""What `Model.summary` says, from what matters most to what matters least."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rsim._results import prose
from rsim._results.document import STYLE, Section, as_html, as_text
from rsim._results.findings import Findings, FittedRows
from rsim._results.flagged import with_rows
from rsim._results.noise import noise_section
from rsim._results.sections import estimate_sections, term_section
from rsim._results.text import plain

if TYPE_CHECKING:
    import pandas as pd

# Enough outlying rows to start checking.
LISTED_ROWS = 10


class Summary:
    """What was fitted and how well, the terms by importance, the outliers and any warnings.

    It prints as text in 80 columns, and shows as HTML in a notebook.
    """

    def __init__(self, found: Findings, fitted: FittedRows | None) -> None:
        outliers = Section("Outliers", list(prose.on_outliers(found)))
        if fitted is not None:
            outliers = with_rows(outliers, fitted, fitted.results.outliers, LISTED_ROWS, "outlier")
        sections = [
            *opening(found),
            term_section(found),
            *estimate_sections(found),
            outliers,
            noise_section(found),
            warning_section(found),
            *closing(found),
        ]
        self._title, self._estimates = prose.title(found), found.estimates
        self._sections = [section for section in sections if not section.is_empty]

    def to_frame(self) -> pd.DataFrame:
        """The estimates at full precision.

        Returns
        -------
        pandas.DataFrame
            A row for each feature, those of the index first. The columns are ``part`` (``"index"``
            or ``"linear"``); ``coef``, ``stderr``, ``lower``, ``upper``, ``pvalue`` and ``per_sd``;
            and, if the link is near monotone, ``effect`` and the same five with ``effect_`` before
            them. A linear feature's effect is its coefficient. A p-value is NaN where there is
            nothing to test. A curve's ``coef`` is its mean slope.
        """
        import pandas as pd

        found = self._estimates
        linear = [found["linear_coef"]] if "linear_coef" in found else []
        index = [found["coef"]] if "coef" in found else []
        names = [name for each in (*index, *linear) for name in each.names]
        frame = pd.DataFrame(index=pd.Index(names, name="feature"))
        n_index = sum(len(each.names) for each in index)
        frame["part"] = np.where(np.arange(len(names)) < n_index, "index", "linear")
        for of, first, prefix in (("coef", "coef", ""), ("effects", "effect", "effect_")):
            if index and of not in found:
                continue
            parts = [found[of], *linear] if index else linear
            for field in ("estimate", "stderr", "lower", "upper", "pvalue", "per_sd"):
                values = np.concatenate([getattr(each, field) for each in parts])
                frame[first if field == "estimate" else prefix + field] = values
        return frame

    def __repr__(self) -> str:
        return as_text(self._title, self._sections)

    def _repr_html_(self) -> str:
        # The other two classes keep a notebook from reading "$" in a name as mathematics.
        classes = "rsim tex2jax_ignore mathjax_ignore"
        body = as_html(self._title, self._sections)
        return f'<style>{STYLE}</style>\n<div class="{classes}">\n{body}\n</div>'


def opening(found: Findings) -> list[Section]:
    """What was fitted, and how well."""
    facts = list(prose.main_facts(found))
    return [Section("", facts=facts), Section("Model", list(prose.on_model(found)))]


def warning_section(found: Findings) -> Section:
    """The warnings that the fit gave."""
    return Section("Warnings", warnings=[plain(text) for text in found.parameters.warnings])


def closing(found: Findings) -> list[Section]:
    """What few readers need."""
    tuning = Section("Tuning", facts=list(prose.tuning_facts(found)))
    return [Section("Notes", list(prose.notes(found))), tuning]
