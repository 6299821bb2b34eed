"""Writing the directories around the blocks that may not move.

Up to the end of the last such block, each part goes back to its home if it still fits, since a block may point at it.
All the rest is laid out afresh. If no strip has changed its size and no parts overlap, the whole layout is kept.
"""

import struct
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from torchpatch.io import scratch
from torchpatch.io.ifd import tree
from torchpatch.io.ifd.tree import Bytes, Directory, Entry, Piece, Span, Structure, Type

_NARROW_TYPES = {Type.LONG8: Type.LONG, Type.SIGNED_LONG8: Type.SIGNED_LONG, Type.IFD8: Type.IFD}
CLASSIC_LIMIT = 2**32


def write(file: BinaryIO, structure: Structure) -> None:
    layout = _Layout(structure)
    if layout.end >= CLASSIC_LIMIT and not structure.big:
        if structure.blocks:
            raise ValueError("it would outgrow 4 GB, which its instrument's blocks do not allow")
        layout = _Layout(replace(structure, big=True, size=0, padding=()))
    unexplained = (piece for piece in (*structure.blocks, *structure.padding) if piece.home)
    fixed = [
        (piece.home.start, piece.data) for piece in unexplained if piece.home and piece.home.end <= layout.frontier
    ]
    for offset, data in (*fixed, *layout.parts()):
        if file.tell() != offset:
            file.seek(offset)
        file.write(data)
        scratch.note_use(len(data))
    size = file.seek(0, 2)
    file.write(bytes(max(0, layout.frontier - size)))


class _Layout:
    """The offset of every part."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.width = structure, 8 if structure.big else 4
        pieces = {each: [*each.segments, *each.further_planes] for each in structure.tree()}
        strips = [piece for group in pieces.values() for piece in group]
        unchanged = [piece.home and piece.home.size == len(piece.data) for piece in strips]
        # Even a few bytes may be pointed at: an LSM file keeps the depth of two channels in four.
        fixed = (*structure.blocks, *(run for run in structure.padding if len(run.data) >= 4))
        last_block = max((block.home.end for block in fixed if block.home), default=0)
        self.frontier = structure.size if unchanged and all(unchanged) and not structure.contested else last_block
        self.end = max(self.frontier, 2 * self.width)
        self.placed: dict[Span, tuple[int, bytes | None]] = {}

        self.entries = {directory: self.entries_of(directory) for directory in pieces}
        self.offsets: dict[Directory, int] = {}
        self.value_offsets: dict[tuple[Directory, int], int] = {}
        for directory, entries in self.entries.items():
            table_size = (8 if structure.big else 2) + len(entries) * (4 + 2 * self.width) + self.width
            self.offsets[directory] = self.place(table_size, directory.home, None, alignment=2)
            for index, entry in enumerate(entries):
                if entry.code in tree.ANCHORED and entry.home:
                    self.value_offsets[directory, index] = entry.home.start
                elif entry.values.nbytes > self.width:
                    content = None if self.holds_offsets(directory, entry) else entry.values.tobytes()
                    self.value_offsets[directory, index] = self.place(entry.values.nbytes, entry.home, content, 2)
        self.end += -self.end % 16  # so that the pixels can be mapped into memory
        # Some readers take a strip to end where the next begins, so if one has to move they all do.
        inside = (piece for piece in strips if piece.data and (not piece.home or piece.home.start < self.frontier))
        self.strips_stay = all(self.fits(len(piece.data), piece.home) for piece in inside)
        self.piece_offsets = {each: [self.place_piece(piece) for piece in group] for each, group in pieces.items()}

    def place(self, size: int, home: Span | None, content: bytes | None, alignment: int) -> int:
        """Values that shared a home, and still have the same `content`, share a place."""
        if home in self.placed and home is not None:
            offset, placed = self.placed[home]
            if content is not None and content == placed:
                return offset
            home = None
        if home and self.fits(size, home):
            offset = home.start
        else:
            offset = self.end + -self.end % alignment
            self.end = offset + size
        if home:
            self.placed[home] = offset, content
        return offset

    def place_piece(self, piece: Piece) -> int:
        home = piece.home if self.strips_stay else None
        return self.place(len(piece.data), home, None, alignment=1) if piece.data else 0

    def fits(self, size: int, home: Span | None) -> bool:
        return bool(home and size <= home.size and home.end <= self.frontier and home not in self.structure.contested)

    def entries_of(self, directory: Directory) -> list[Entry]:
        """Return the entries in order, with room for the offsets that are not yet known."""
        widest = Type.LONG8 if self.structure.big else Type.LONG
        updates = []
        for code, group in directory.children.items():
            old = directory.get(code)
            type = Type.IFD8 if self.structure.big else Type.IFD if old and old.type == Type.IFD else Type.LONG
            updates.append(Entry.of(code, type, [0] * len(group)))
        if code := _segment_tag(directory):
            sizes, old = [len(piece.data) for piece in directory.segments], directory.get(tree.SEGMENT_TAGS[code])
            fits = old and old.type in (Type.SHORT, Type.LONG) and max(sizes) < 256**old.values.itemsize
            updates.append(Entry.of(code, widest, [0] * len(sizes)))
            updates.append(Entry.of(tree.SEGMENT_TAGS[code], old.type if old and fits else widest, sizes))
        entries = sorted(directory.with_entries(updates).entries, key=lambda entry: entry.code)
        return entries if self.structure.big else [_narrowed(entry) for entry in entries]

    @staticmethod
    def holds_offsets(directory: Directory, entry: Entry) -> bool:
        return entry.code in directory.children or (
            entry.code in tree.SEGMENT_TAGS and entry.code == _segment_tag(directory)
        )

    def parts(self) -> list[tuple[int, Bytes]]:
        structure, order = self.structure, self.structure.byteorder
        count_format, offset_format = tree.field_formats(structure.big)
        version = struct.pack(order + "HHH", 43, 8, 0) if structure.big else struct.pack(order + "H", 42)
        first = struct.pack(order + offset_format, self.offsets[structure.directories[0]])
        parts: list[tuple[int, Bytes]] = [(0, (b"II" if order == "<" else b"MM") + version + first)]
        chains = [structure.directories, *(each.children.get(tree.SUB_IMAGES, []) for each in self.entries)]
        links = {chain[index]: self.offsets[after] for chain in chains for index, after in enumerate(chain[1:])}
        for directory, entries in self.entries.items():
            table = [struct.pack(order + count_format, len(entries))]
            for index, entry in enumerate(entries):
                field = self.values_of(directory, entry).astype(order + tree.DTYPES[entry.type]).tobytes()
                if offset := self.value_offsets.get((directory, index)):
                    parts += [] if entry.code in tree.ANCHORED and entry.home else [(offset, field)]
                    field = struct.pack(order + offset_format, offset)
                count = entry.values.size // tree.numbers_per_value(entry.type)
                table.append(
                    struct.pack(f"{order}HH{offset_format}{self.width}s", entry.code, entry.type, count, field)
                )
            table.append(struct.pack(order + offset_format, links.get(directory, 0)))
            parts.append((self.offsets[directory], b"".join(table)))
            pieces = (piece.data for piece in (*directory.segments, *directory.further_planes))
            parts += zip(self.piece_offsets[directory], pieces, strict=True)
        return sorted(parts, key=lambda part: part[0])

    def values_of(self, directory: Directory, entry: Entry) -> np.ndarray:
        if entry.code in directory.children:
            return np.array([self.offsets[child] for child in directory.children[entry.code]])
        if self.holds_offsets(directory, entry):
            return np.array(self.piece_offsets[directory][: len(directory.segments)])
        return entry.values


def _segment_tag(directory: Directory) -> int:
    return next((code for code in tree.SEGMENT_TAGS if code in directory), 0) if directory.segments else 0


def _narrowed(entry: Entry) -> Entry:
    if entry.type not in _NARROW_TYPES:
        return entry
    type = _NARROW_TYPES[Type(entry.type)]
    return replace(entry, type=type, values=entry.values.astype(tree.DTYPES[type]))
