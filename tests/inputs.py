"""What the tests of input share."""

from rsim._data.encoding import choose_encoding, open_for_fit, read_columns, survey_columns
from rsim._data.recognition import Recogniser


def learn_encoding(X, *, categorical=None, linear=None):
    """The encoding that a fit would choose, however few the rows."""
    table, listed, beside = open_for_fit(X, categorical, linear)
    columns, draft = read_columns(table, Recogniser(listed))
    surveys = survey_columns(dict(zip(draft.conversions, columns, strict=True)), None, None, False)
    return choose_encoding(draft, surveys, beside, named=bool(table.names), keeps_gaps=False)
