"""A FITS header as its cards. astropy reads and formats a card; the others stay as they are, even faulty ones."""

import itertools
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchpatch.io import scratch

BLOCK, CARD = 2880, 80
END = b"END".ljust(8)
_PUNCTUATION = frozenset((*range(0x3A, 0x41), *range(0x5B, 0x61)))


@dataclass(frozen=True)
class Header:
    cards: tuple[bytes, ...]
    """Without the last, END."""

    @classmethod
    def of(cls, data: bytes) -> "Header":
        cards = [data[start : start + CARD] for start in range(0, len(data), CARD)]
        return cls(tuple(cards[: [card[:8] for card in cards].index(END)]))

    def __bytes__(self) -> bytes:
        text = b"".join(self.cards) + END.ljust(CARD)
        return text + b" " * (-len(text) % BLOCK)

    def __contains__(self, keyword: str) -> bool:
        return keyword in self._positions

    def get(self, keyword: str, default: Any = None) -> Any:
        """Return a card's value. With a default, a faulty value or one of another kind counts as missing."""
        from astropy.io import fits

        with suppress(KeyError, ValueError, fits.VerifyError):
            value = self._card(keyword).value
            if default is None or isinstance(value, str if isinstance(default, str) else int | float):
                return value
        return default

    def with_values(self, **values: Any) -> "Header":
        """Set cards, and keep their places and comments. None removes one."""
        from astropy.io import fits

        cards = dict(enumerate(self.cards))
        for keyword, value in values.items():
            position = self._positions.get(keyword, len(self.cards) + len(cards))
            if value is None:
                cards.pop(position, None)
            elif self.get(keyword) != value:
                comment = re.sub(rb"[^ -~]", b"", cards.get(position, b"").partition(b" /")[2].strip())
                cards[position] = fits.Card(keyword, value, comment.decode("ascii")).image[:CARD].encode("ascii")
                cards = dict(sorted(cards.items()))
        return Header(tuple(cards.values()))

    def select(self, pattern: str, *, matching: bool = True) -> "Header":
        return Header(tuple(card for card in self.cards if bool(re.fullmatch(pattern, _keyword(card))) == matching))

    def with_checksums(self, data: scratch.Bytes) -> "Header":
        """Make the checksums true of `data`, which is padded, if the header has any.

        astropy sums only a unit that it has parsed and holds whole, and it rewrites that unit's faulty cards.
        """
        header = self.with_values(DATASUM=str(_sum([data]))) if "DATASUM" in self else self
        if "CHECKSUM" not in header:
            return header
        header = header.with_values(CHECKSUM="0" * 16)
        return header.with_values(CHECKSUM=_as_text(0xFFFFFFFF - _sum([bytes(header), data])))

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {_keyword(card): position for position, card in reversed(list(enumerate(self.cards)))}

    def _card(self, keyword: str) -> Any:
        from astropy.io import fits

        return fits.Card.fromstring(self.cards[self._positions[keyword]].decode("latin-1"))


def join_data(parts: Iterable[scratch.Bytes], size: int) -> scratch.Bytes:
    """Put a unit's data together, from parts that have `size` bytes in all, and pad it."""
    padding = bytes(-size % BLOCK)
    return scratch.join(itertools.chain(parts, [padding]), size + len(padding))


def _keyword(card: bytes) -> str:
    return card[:8].decode("latin-1").rstrip()


def _sum(runs: Iterable[scratch.Bytes]) -> int:
    """The sum of 32-bit words in ones' complement, where each carry comes round again."""
    total = sum(int(np.frombuffer(part, ">u4").sum(dtype=np.uint64)) for run in runs for part in scratch.steps(run))
    return total and (total - 1) % 0xFFFFFFFF + 1


def _as_text(value: int) -> str:
    """Spread each byte over four letters or digits that, in place of zeros, add it to the sum."""
    columns = []
    for byte in value.to_bytes(4):
        codes = [ord("0") + byte // 4 + byte % 4, *[ord("0") + byte // 4] * 3]
        for first in (0, 2):
            while _PUNCTUATION.intersection(codes[first : first + 2]):
                codes[first] += 1
                codes[first + 1] -= 1
        columns.append(codes)
    text = bytes(np.array(columns, np.uint8).T.ravel()).decode()
    return text[-1] + text[:-1]  # the value starts one byte before a word does
