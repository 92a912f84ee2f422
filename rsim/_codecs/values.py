"""The kinds of value in a file. Each knows how to write itself, and to read and check itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

from rsim._codecs.cursor import Cursor
from rsim._data.wording import listing


@dataclass(frozen=True)
class Codec:
    """From a value to JSON types, and back."""

    write: Callable[[Any], Any]
    read: Callable[[Cursor], Any]

    def where(self, holds: Callable[[Any], object], rule: str) -> Codec:
        """The same, for only the values that are `rule`."""

        def read(cursor: Cursor) -> Any:
            value = self.read(cursor)
            cursor.require(holds(value), rule)
            return value

        return replace(self, read=read)

    def or_null(self, meaning: float | None = None) -> Codec:
        """The same, with null for None, or for a number that JSON lacks or that means "none"."""

        def write(value: Any) -> Any:
            is_null = value is None if meaning is None else value == meaning
            return None if is_null else self.write(value)

        return Codec(write, lambda cursor: meaning if cursor.value is None else self.read(cursor))

    def held_as(self, wrap: Callable[[Any], Any], unwrap: Callable[[Any], Any]) -> Codec:
        """For an object that `wrap` makes from this value."""
        return Codec(lambda held: self.write(unwrap(held)), lambda cursor: wrap(self.read(cursor)))

    def setting(self, sizes: Callable[[Any], dict[str, int]]) -> Codec:
        """The same, for a value that fixes some lengths for the rest of the file."""

        def read(cursor: Cursor) -> Any:
            value = self.read(cursor)
            cursor.sizes.maps[-1].update(sizes(value))
            return value

        return replace(self, read=read)


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _scalar(convert: Callable[[Any], Any], holds: Callable[[Any], bool], rule: str) -> Codec:
    return ANY.where(holds, rule).held_as(convert, convert)


ANY = Codec(lambda value: value, attrgetter("value"))
FLAG = _scalar(bool, lambda value: isinstance(value, bool), "true or false")
TEXT = _scalar(str, lambda value: isinstance(value, str), "a string")
NUMBER = _scalar(float, is_number, "a finite number")
POSITIVE = NUMBER.where(lambda value: value > 0, "above 0")
NOT_NEGATIVE = NUMBER.where(lambda value: value >= 0, "0 or more")
COUNT = _scalar(int, lambda x: is_number(x) and x >= 0 and x % 1 == 0, "a whole number, 0 or more")


def position(size: str) -> Codec:
    """A whole number below the length of this name."""

    def read(cursor: Cursor) -> Any:
        value = COUNT.read(cursor)
        cursor.require(value < cursor.sizes[size], f"below {cursor.sizes[size]}")
        return value

    return Codec(int, read)


def one_of(*words: str, **meanings: Any) -> Codec:
    """A word, which stands for itself or for the value given."""
    meanings = {word: word for word in words} | meanings
    names = {meaning: word for word, meaning in meanings.items()}
    known = TEXT.where(meanings.__contains__, f"one of {listing(list(meanings))}")
    return known.held_as(meanings.__getitem__, names.__getitem__)


def list_of(entry: Codec) -> Codec:
    """A tuple of any length."""
    return Codec(
        lambda values: [entry.write(value) for value in values],
        lambda cursor: tuple(map(entry.read, cursor.entries())),
    )


class Field(NamedTuple):
    """One attribute of an object, and where its record holds it."""

    key: str  # dots lead into inner objects; a record under "" shares the object of its parent
    codec: Codec
    attribute: str = ""  # if it is not the key's last word
    since: int = 1  # a file of an earlier version lacks it, and the attribute has its default

    @property
    def name(self) -> str:
        return self.attribute or self.key.rpartition(".")[2]


@dataclass(frozen=True)
class Record(Codec):
    """The codec of an object with attributes."""

    fields: tuple[Field, ...]


def record(build: Callable[..., Any], *fields: Field, **plain: Codec) -> Record:
    """An object that `build` makes from its attributes. `plain` ones are under their own names."""
    fields += tuple(Field(key, codec) for key, codec in plain.items())

    def write(value: Any) -> dict[str, Any]:
        written: dict[str, Any] = {}
        for field in fields:
            entry = field.codec.write(getattr(value, field.name))
            for key in reversed(field.key.split(".") if field.key else ()):
                entry = {key: entry}
            _merge(written, entry.items())
        return written

    def read(cursor: Cursor) -> Any:
        cursor = cursor.scoped()
        held = (field for field in fields if field.since <= cursor.version)
        values = {field.name: field.codec.read(cursor.at(field.key)) for field in held}
        try:
            return build(**values)
        except ValueError as error:  # the object's own checks
            raise cursor.refusal(str(error)) from None

    return Record(write, read, fields)


def tagged(tag: str, kinds: Mapping[str, tuple[type, Codec]]) -> Codec:
    """One of several records, each of its own class. The field `tag` says which."""
    words = {kind: word for word, (kind, _) in kinds.items()}

    def write(value: Any) -> dict[str, Any]:
        word = words[type(value)]
        return {tag: word, **kinds[word][1].write(value)}

    return Codec(write, lambda cursor: kinds[one_of(*kinds).read(cursor.at(tag))][1].read(cursor))


def _merge(into: dict[str, Any], entries: Iterable[tuple[str, Any]]) -> None:
    for key, entry in entries:
        if key in into:
            _merge(into[key], entry.items())
        else:
            into[key] = entry
