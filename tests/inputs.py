"""What the tests of input share."""

from rsim._data.encoding import choose_encoding, count_levels, open_for_fit, read_columns


def learn_encoding(X, *, categorical=None, linear=None):
    """The encoding that a fit would choose, however few the rows."""
    table, listed, beside = open_for_fit(X, categorical, linear)
    levels = count_levels(table, read_columns(table, listed), None, None)
    return choose_encoding(table, levels, beside)
