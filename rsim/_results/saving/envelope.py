"""What surrounds a model's content: the JSON text, the format's name and version, the checksum."""

from __future__ import annotations

import codecs
import hashlib
import json
import re
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO, NoReturn

FORMAT, VERSION = "rsim-model", 3
# Enough to tell a large data file, passed by mistake, without reading it.
HEAD_BYTES = 4096
# What is left where the parser gives up on a text that stops inside a number, word or escape.
_CUT_SHORT = re.compile(r"[-+.,\\\w]{0,6}\s*")


def seal(content: dict[str, Any]) -> str:
    """The text of the file with this content."""
    header = {"format": FORMAT, "version": VERSION}
    return _lay_out({**header, "checksum": checksum(header | content), **content}, "") + "\n"


def unseal(file: BinaryIO, name: str) -> tuple[dict[str, Any], int]:
    """The content and version of a file that is whole. Messages call the file `name`."""
    head = file.read(HEAD_BYTES).removeprefix(codecs.BOM_UTF8)
    if head.lstrip()[:1] not in (b"{", b""):
        raise _not_a_model(name)
    # A stray byte then fails the checksum, and one cut in half reads as the truncation that it is.
    document = _parse((head + file.read()).decode(errors="replace"), name)
    if document.get("format") != FORMAT:
        raise _not_a_model(name)
    version = document.get("version", 0)
    if type(version) not in (int, float) or version < 1 or version % 1 != 0:
        raise _edited(name, "its version is not a positive whole number")
    if version > VERSION:
        raise ValueError(
            f"{name} is from a later format: it has version {version}, and this release of rsim "
            f"reads up to version {VERSION}. Upgrade robust-single-index."
        )
    claimed = document.pop("checksum", None)
    try:
        found = checksum(document)
    except (OverflowError, RecursionError):
        found = ""
    if not found or claimed != found:
        raise _edited(name, "its content does not match its checksum")
    del document["format"], document["version"]
    return document, int(version)


def checksum(document: dict[str, Any]) -> str:
    """A digest of the values alone: spacing, the order of keys and ``1`` for ``1.0`` leave it."""
    return "sha256:" + hashlib.sha256(b"".join(_canonical(document))).hexdigest()


def _canonical(value: Any) -> Iterator[bytes]:
    if value is None:
        yield b"n"
    elif isinstance(value, bool):
        yield b"t" if value else b"f"
    elif isinstance(value, int | float):
        yield b"d" + struct.pack(">d", value + 0.0)  # the sum turns -0 into 0
    elif isinstance(value, str):
        encoded = value.encode(errors="surrogatepass")
        yield b"s" + struct.pack(">Q", len(encoded)) + encoded
    elif isinstance(value, list):
        yield b"["
        for entry in value:
            yield from _canonical(entry)
        yield b"]"
    else:
        yield b"{"
        for key in sorted(value):
            yield from _canonical(key)
            yield from _canonical(value[key])
        yield b"}"


def _lay_out(value: Any, indent: str) -> str:
    """JSON with a line for each field, and each list of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{json.dumps(key)}: {_lay_out(value[key], inner)}" for key in value)
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        lines = (inner + json.dumps(entry, allow_nan=False) for entry in value)
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _parse(text: str, name: str) -> dict[str, Any]:
    try:
        document: dict[str, Any] = json.loads(
            text, object_pairs_hook=_without_repeats, parse_constant=_refuse_constant
        )
    except json.JSONDecodeError as error:
        ran_out = error.msg.startswith("Unterminated") or _CUT_SHORT.fullmatch(text, error.pos)
        if ran_out and error.msg != "Extra data":
            raise ValueError(
                f"{name} is truncated: it stops after {len(text):,} characters, before its JSON "
                "is complete. Copy the file again, or save the model again."
            ) from None
        fault = f"it is not valid JSON at line {error.lineno}, column {error.colno}"
    except RecursionError:
        fault = "it is nested too deeply"
    except ValueError as error:
        fault = str(error)
    else:
        return document
    raise _edited(name, fault) if FORMAT in text else _not_a_model(name)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Parsers differ on which of two equal keys counts, so the checksum could not vouch for it."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("it gives a field twice")
    return fields


def _refuse_constant(word: str) -> NoReturn:
    raise ValueError(f"it holds {word}, which is not JSON")


def _not_a_model(name: str) -> ValueError:
    return ValueError(
        f"{name} is not an rsim model. Give a file written by Model.save or `rsim fit --save`."
    )


def _edited(name: str, fault: str) -> ValueError:
    return ValueError(
        f"{name} was edited or damaged after it was saved: {fault}. Restore the original, or "
        "save the model again."
    )
