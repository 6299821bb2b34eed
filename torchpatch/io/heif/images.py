"""A HEIC or AVIF file's images. A copy has new coded data for each, and every other item of its source as it was."""

import math
import struct
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from torchpatch.io import exif, unsupported, xmp
from torchpatch.io.boxes import Box
from torchpatch.io.errors import RefusalError, check_pixel_count
from torchpatch.io.heif.codecs import Codec, Coding
from torchpatch.io.heif.container import Container, Item, Property, Reference, parse, serialise
from torchpatch.io.limits import Allowance
from torchpatch.io.metadata import Metadata, turn_upright
from torchpatch.io.picture import Page, Picture
from torchpatch.io.source import CREDENTIALS, THUMBNAIL, Destination, Source, printable, trailing

_IMAGES = (b"hvc1", b"av01", b"grid", b"iden", b"iovl")
_TURNS = (b"irot", b"imir")
_CODING = (b"hvcC", b"av1C", b"ispe", b"pixi", b"a1op", b"a1lx", b"lsel")
_PROFILE_BRANDS = (b"heic", b"heix", b"MA1A", b"MA1B")
_XMP_LABEL = b"\0application/rdf+xml\0"
_SRGB, _UNSPECIFIED = (1, 13), (2, 2)
_LONGEST_PADDING = 64
_LARGEST_PADDED_TILE = 2**20
_GAIN_MAP, _DEPTH_MAP = "the HDR gain map", "the depth map"
_AUXILIARIES = {b"gainmap": _GAIN_MAP, b"depth": _DEPTH_MAP, b"auxid:2": _DEPTH_MAP, b"matte": "the portrait mattes"}
_BOXES = {b"mpvd": "the motion photo's video", b"sefd": "Samsung's trailer"}
_BOXES |= dict.fromkeys((b"clli", b"mdcv", b"amve"), "the HDR light levels")


def read(codec: Codec, file: BinaryIO, max_pixels: int) -> Picture:
    container = parse(file.read())
    if any(box.kind == b"moov" for box, _ in container.others):
        raise RefusalError(unsupported.ANIMATION)
    numbers, allowance = _shown_images(container), Allowance(max_pixels)
    for number in numbers:
        item = container.items[number]
        crop = struct.unpack_from(">4I", item.get(b"clap") or bytes(16))  # the width and the height, as fractions
        allowance.claim_pixels(crop[0] * crop[2] // max(1, crop[1] * crop[3]) or math.prod(_size(item)))
        for part in container.parts_of(number):
            check_pixel_count(math.prod(_size(container.items[part])), max(max_pixels, _LARGEST_PADDED_TILE))
    pages, used = [], set()
    for number in numbers:
        page, item = _decode(codec, container, number)
        pages.append(page)
        container.items[number] = item
        used |= {*container.parts_of(number), *_blocks_of(container, number).values()}
    lost = [CREDENTIALS for box, _ in container.others if box.is_credentials]
    lost += [f"{container.unclaimed:,} bytes that belong to no item"] * (container.unclaimed > _LONGEST_PADDING)
    container = replace(container, others=[each for each in container.others if not each[0].is_credentials])
    kept = (*_names_of_others(container, numbers, used), *trailing(container.trailer))
    return Picture(tuple(pages), _source=Source((container, numbers), kept, tuple(lost)))


def adapt(picture: Picture, _: Destination) -> Picture:
    """A page that has left its file has left its turns behind."""
    return picture._with_metadata(Metadata.upright) if picture._source.native is None else picture


def write(codec: Codec, file: BinaryIO, picture: Picture) -> None:
    container, numbers = picture._source.native or (_new_container(picture._pages[0].metadata), [1])
    old_parts = set().union(*(container.parts_of(number) for number in numbers)) - set(numbers)
    others = container.items.keys() - old_parts - set(numbers)
    still_used = set().union(*(container.parts_of(each) for each in others if container.items[each].kind in _IMAGES))
    last = container.last_number
    references = [
        each for each in container.references if each.source not in numbers or each.kind not in (b"dimg", b"prem")
    ]
    references = [each for each in references if each.source not in old_parts or each.kind != b"auxl"]
    container = replace(container, references=references).only(container.items.keys() - (old_parts - still_used))
    for number, page in zip(numbers, picture._pages, strict=True):
        container = _with_image(container, number, parse(_encode(codec, page, retyped=picture._retyped)), last)
        last = max(last, container.last_number)
        if page.metadata.xmp and (packet := _blocks_of(container, number).get("xmp")):
            container.items[packet] = replace(container.items[packet], data=page.metadata.xmp)
    file.write(serialise(container))


def _shown_images(container: Container) -> list[int]:
    """Return the images that are pictures of their own, the main one first."""
    references = container.references
    attached = {each.source for each in references if each.kind in (b"thmb", b"auxl")}
    attached |= {target for each in references if each.kind == b"dimg" for target in each.targets}
    main = container.primary
    if container.items[main].kind == b"tmap":  # a base image with its gain map
        main = next(each.targets[0] for each in references if each.source == main and each.kind == b"dimg")
    images = (number for number, item in container.items.items() if item.kind in _IMAGES and not item.hidden)
    return [main, *(number for number in images if number not in attached and number != main)]


def _size(item: Item) -> tuple[int, int]:
    return struct.unpack(">4xII", item.get(b"ispe") or bytes(12))


def _blocks_of(container: Container, number: int) -> dict[str, int]:
    """Return the items that hold an image's EXIF and XMP."""
    blocks = {}
    for each in reversed(container.sources(b"cdsc", number)):
        item = container.items[each]
        if item.kind == b"Exif" or (item.kind == b"mime" and item.label.rstrip(b"\0").endswith(b"rdf+xml")):
            blocks["exif" if item.kind == b"Exif" else "xmp"] = each
    return blocks


def _decode(codec: Codec, container: Container, number: int) -> tuple[Page, Item]:
    """Return a page, and its item without the crop if the decoder has applied that."""
    item, alone = container.items[number], container.only(container.parts_of(number))
    # One library applies the turns and the other does not, so neither is shown them.
    own = {number, *alone.sources(b"auxl", number)}
    unturned = {each: _without(part, _TURNS) if each in own else part for each, part in alone.items.items()}
    handler = [box for box in container.headers if box.kind == b"hdlr"]
    brands = container.brands.replace(b"tmap", b"mif1")
    values = codec.decode(serialise(Container(brands, number, unturned, alone.references, handler)))
    coding = _coding_of([item, *(part for part in alone.items.values() if not part.is_alpha)])
    if values.dtype != np.uint8:  # stretched, so that white is the type's largest value as in a 16-bit PNG
        values = (
            np.rint(np.arange(2**coding.bits) * (65535 / (2**coding.bits - 1)))
            .astype(np.uint16)
            .take(values, mode="clip")
        )
    blocks = {name: container.items[each].data for name, each in _blocks_of(container, number).items()}
    profile = item.get(b"colr", b"prof") or item.get(b"colr", b"rICC")
    is_ordinary = (
        profile or coding.colours is None or (coding.colours[0] in (1, 2) and coding.colours[1] in (1, 2, 6, 13))
    )
    block = blocks.get("exif", b"")
    metadata = Metadata(
        icc_profile=profile,
        exif=block[4 + int.from_bytes(block[:4]) :].removeprefix(exif.PREFIX) or None,
        xmp=xmp.without(blocks.get("xmp"), xmp.CREDENTIALS),
        orientation=_orientation_of(item),
        native=coding,
        native_names=() if is_ordinary else ("the HDR or wide-gamut colour space",),
    )
    if container.sources(b"prem", next(iter(own - {number}), 0)) and codec.keeps_premultiplied:
        raise RefusalError("has premultiplied alpha: convert it to PNG or TIFF")
    page = Page.from_stored(values, 3 if values.shape[-1] > 2 else 1, metadata)
    return page, item if values.shape[1::-1] == _size(item) else _without(item, (b"clap",))


def _without(item: Item, kinds: tuple[bytes, ...]) -> Item:
    return replace(item, properties=tuple(each for each in item.properties if each.box.kind not in kinds))


def _coding_of(parts: list[Item]) -> Coding:
    def first(kind: bytes, label: bytes = b"") -> bytes | None:
        return next(filter(None, (part.get(kind, label) for part in parts)), None)

    if hevc := first(b"hvcC"):
        bits, chroma = 8 + (hevc[17] & 7), (400, 420, 422, 444)[hevc[16] & 3]
    elif av1 := first(b"av1C"):
        bits = 8 if not av1[2] & 0x40 else 12 if av1[2] & 0x20 else 10
        chroma = 400 if av1[2] & 0x10 else (444, 422, 422, 420)[av1[2] >> 2 & 3]
    else:
        raise RefusalError("holds an image that is neither HEVC nor AV1")
    primaries, transfer, matrix = (
        struct.unpack_from(">HHH", description) if (description := first(b"colr", b"nclx")) else (0, 0, 2)
    )
    # Neither codec says whether it lost anything, but only lossless files are coded as RGB. Grey is small anyway.
    return Coding(bits, matrix == 0 or chroma == 400, chroma, (primaries, transfer) if description else None)


def _orientation_of(item: Item) -> int:
    """Return the EXIF orientation that equals the item's turns. The one in its EXIF is only informative."""
    stored = shown = np.arange(6).reshape(2, 3)
    for box, _ in item.properties:
        if box.kind in _TURNS:
            shown = np.rot90(shown, box.body[0] & 3) if box.kind == b"irot" else np.flip(shown, box.body[0] & 1)
    return next(each for each in range(1, 9) if np.array_equal(turn_upright(stored, each), shown))


def _names_of_others(container: Container, numbers: list[int], used: set[int]) -> list[str]:
    """Name each item but the pages, without the tiles and the metadata that only belong to such an item."""
    references, names = container.references, []
    tiles = {
        tile
        for each in references
        if each.kind == b"dimg" and container.kind_of(each.source) != b"tmap"
        for tile in each.targets
    }
    notes = {each.source for each in references if each.kind == b"cdsc" and not used.intersection(each.targets)}
    gain_maps = {
        part
        for each in references
        if container.kind_of(each.source) == b"tmap"
        for part in (each.source, *each.targets)
    }
    thumbnails = {each.source for each in references if each.kind == b"thmb"}
    for number in sorted(container.items.keys() - used - tiles - notes):
        item = container.items[number]
        if role := item.get(b"auxC"):
            names.append(next((name for key, name in _AUXILIARIES.items() if key in role), "an auxiliary image"))
        else:
            other = _GAIN_MAP if number in gain_maps else f"an item of kind '{printable(item.kind)}'"
            names.append(THUMBNAIL if number in thumbnails else other)
    properties = (box for number in numbers for box, _ in container.items[number].properties)
    others = [box for box in properties if box.kind not in (*_CODING, *_TURNS, b"colr")]
    return names + [_BOXES.get(box.kind, box.name) for box in (*others, *(box for box, _ in container.others))]


def _encode(codec: Codec, page: Page, *, retyped: bool) -> bytes:
    coding: Coding = page.metadata.native or Coding()
    coding = replace(coding, bits=8) if retyped else coding
    values = np.atleast_3d(page.stored)
    if coding.bits > 8:
        values = np.rint(np.arange(2**16) * ((2**coding.bits - 1) / 65535)).astype(np.uint16)[values]
    return codec.encode(values, coding, coding.colours or (_UNSPECIFIED if page.metadata.icc_profile else _SRGB))


def _new_container(metadata: Metadata) -> Container:
    profile = [Property(Box(b"colr", b"prof" + metadata.icc_profile))] if metadata.icc_profile else []
    blocks = [Item(b"Exif", len(exif.PREFIX).to_bytes(4) + exif.PREFIX + metadata.exif)] if metadata.exif else []
    blocks += [Item(b"mime", metadata.xmp, _XMP_LABEL)] if metadata.xmp else []
    items = dict(enumerate([Item(b"", properties=tuple(profile)), *blocks], start=1))
    return Container(b"", 1, items, [Reference(b"cdsc", number, (1,)) for number in items if number > 1])


def _with_image(container: Container, number: int, coded: Container, last: int) -> Container:
    """Put the image of a newly coded file in an item's place. Its other parts are numbered from after `last`."""
    numbers = {old: last + step for step, old in enumerate(sorted(coded.items.keys() - {coded.primary}), start=1)}
    numbers[coded.primary] = number
    old = _without(container.items[number], _CODING)
    carried = [each for each in old.properties if not (each.box.kind == b"colr" and each.box.body.startswith(b"nclx"))]
    turns = [each for each in carried if each.box.kind in (b"clap", *_TURNS)]
    profile = [each for each in carried if each.box.kind == b"colr"]
    items = dict(container.items)
    for part, item in coded.items.items():
        own = [each for each in item.properties if each.box.kind not in _TURNS]
        if part == coded.primary:  # what describes an image has to come before what transforms it
            own = sorted([*own, *carried], key=lambda each: each.box.kind in (b"clap", *_TURNS))
            item = replace(item, label=old.label, hidden=old.hidden)
        else:
            own = [*own, *turns] if item.is_alpha else [*profile, *own]
        items[numbers[part]] = replace(item, properties=tuple(own))
    references = [
        Reference(kind, numbers[source], tuple(numbers[each] for each in targets))
        for kind, source, targets in coded.references
    ]
    listed = (brands[at : at + 4] for brands in (coded.brands, container.brands) for at in range(8, len(brands), 4))
    brands = (brand for brand in dict.fromkeys(listed) if brand in coded.brands or brand not in _PROFILE_BRANDS)
    return replace(
        container,
        brands=coded.brands[:8] + b"".join(brands),
        items=items,
        references=[*references, *container.references],
        headers=container.headers or coded.headers,
    )
