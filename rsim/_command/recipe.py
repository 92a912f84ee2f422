"""What ``rsim fit`` did to the file's columns, kept in the model for other files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from rsim._data.dates import DATE_ORDERS

_KEY = "command"
# The first release recorded neither the weights nor the conventions.
_ALWAYS_SAVED = {"response", "log", "offset"}


@dataclass(frozen=True)
class Recipe:
    """The steps from a file to a model's input. A model saved from Python has none.

    Attributes
    ----------
    response : str, optional
        The response's column in the file.
    log : list of str
        The columns of the file that were logged.
    offset, sample_weight, var_weight : str, optional
        Their columns in the file.
    conventions : dict, optional
        The file's `Table.conventions`, for a shorter file that leaves them open.
    """

    response: str | None = None
    log: list[str] = field(default_factory=list)
    offset: str | None = None
    sample_weight: str | None = None
    var_weight: str | None = None
    conventions: dict[str, str] | None = None

    def store(self, metadata: dict[str, Any]) -> None:
        """Put the recipe into a model's metadata."""
        metadata[_KEY] = asdict(self)

    @classmethod
    def restore(cls, metadata: Mapping[str, Any]) -> Recipe:
        """Take the recipe from a model's metadata, refusing any that `store` did not write."""
        if _KEY not in metadata:
            return cls()
        saved = metadata[_KEY]
        # An unknown step cannot be passed over: the predictions would be silently wrong.
        if not (
            isinstance(saved, dict)
            and _ALWAYS_SAVED <= saved.keys() <= {entry.name for entry in fields(cls)}
            and all(
                isinstance(saved[key], str | None) for key in saved.keys() - {"log", "conventions"}
            )
            and isinstance(conventions := saved.get("conventions", {}), dict)
            and all(way in (",", *DATE_ORDERS) for way in conventions.values())
            and isinstance(saved["log"], list)
            and all(isinstance(name, str) for name in saved["log"])
        ):
            raise ValueError(
                "the model's record of logs and offset is damaged, or from a later version of "
                "rsim; upgrade, or fit and save the model again"
            )
        return cls(**saved)
