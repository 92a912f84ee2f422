"""The kinds of term, one in each module. A kind that is defined here can be saved and loaded."""

from __future__ import annotations

import importlib
import pkgutil

from rsim._terms.term import Term


def all_kinds() -> dict[str, type[Term]]:
    """Each kind, under the tag that it is saved with."""
    names = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    return {
        each.kind: each
        for module in map(importlib.import_module, names)
        for each in vars(module).values()
        if isinstance(each, type) and issubclass(each, Term) and "kind" in vars(each)
    }
