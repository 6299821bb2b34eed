"""The account that a reader gives of a file: every part of it is in the pages, kept for a copy, or named as lost."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

CREDENTIALS = "the content credentials (C2PA), whose signature covers only the original pixels"
THUMBNAIL = "the thumbnail"


@dataclass(frozen=True)
class Source:
    """All that a file holds beside its pages. The parts' names are words for a warning."""

    native: Any = None
    """What the format's module needs to write the whole file again."""
    kept: tuple[str, ...] = ()
    """The parts that `native` carries, and so only a copy of the whole file in its own format."""
    lost: tuple[str, ...] = ()
    """The parts that no copy holds."""
    remarks: tuple[str, ...] = ()
    """What a user should know about such a copy, though it loses nothing."""
    path: Path | None = None
    dtypes: tuple[np.dtype, ...] = ()
    """The type of each page, as it was read."""
    extensions: tuple[str, ...] = field(default=(), repr=False)
    """The names of the FITS extensions that became pages."""

    def without_native(self) -> "Source":
        return replace(self, native=None, kept=(), lost=(*self.lost, *self.kept), remarks=())


@dataclass(frozen=True)
class Destination:
    path: Path
    results: Mapping[Path, Path] | None = None
    """Where the result of each input of the same command goes, for files that name each other."""


def listed(names: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(names))


def present(parts: Mapping[str, object]) -> tuple[str, ...]:
    """Return the names whose conditions hold."""
    return tuple(name for name, condition in parts.items() if condition)


def printable(label: bytes) -> str:
    """Return the start of a part's own label, as far as it is plain text."""
    return re.split(rb"[^ -~]", label[:40], maxsplit=1)[0].decode("ascii").strip()


def trailing(data: bytes | memoryview) -> tuple[str, ...]:
    """Name the bytes after the end of an image, unless they are only padding."""
    size = len(bytes(data).strip(b"\0\xff\r\n "))
    return (f"the {len(data):,} bytes after the image",) if size else ()
