"""The rows: all of them as a source, and the sample on which decisions are made."""
