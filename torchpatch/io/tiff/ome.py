"""OME-XML, which may describe a set of files and name each of them. A copy must never name a noisy one."""

import html
import io
import itertools
import math
import re
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from torchpatch.io.errors import RefusalError
from torchpatch.io.source import Destination

_ROOT = re.compile(rb"<(?:\w+:)?OME[\s>]")
_REFERENCE = re.compile(rb"<(?:\w+:)?UUID\b([^>]*)>\s*([^<\s]*)\s*</(?:\w+:)?UUID>")
_FILE_NAME = re.compile(rb"""(<(?:\w+:)?(?:UUID|BinaryOnly)\b[^>]*\s(?:FileName|MetadataFile)=)("[^"]*"|'[^']*')""")
_URN = re.compile(rb"urn:uuid:[0-9A-Fa-f-]{36}")
_TYPES = {"float32": "float", "float64": "double"} | {
    f"{u}int{bits}": f"{u}int{bits}" for u in ("u", "") for bits in (8, 16, 32)
}


def is_ome(description: bytes) -> bool:
    return description.lstrip().startswith(b"<") and _ROOT.search(description) is not None


def steps_in(xml: str) -> dict[str, Any]:
    """Return the first image's steps along X, Y, Z and T, each as a size and the name of its unit."""
    pixels = _attributes(io.StringIO(xml.lstrip()), "Pixels")
    names = {axis: (f"PhysicalSize{axis}", "µm") for axis in "XYZ"} | {"T": ("TimeIncrement", "s")}
    return {axis: (float(pixels.get(name, 0)), pixels.get(f"{name}Unit", unit)) for axis, (name, unit) in names.items()}


def _attributes(xml: IO, tag: str) -> dict[str, str]:
    """Those of the first such element. A fault further on costs nothing."""
    with suppress(ElementTree.ParseError, LookupError, ValueError):  # the last two are for its encoding
        for _, element in ElementTree.iterparse(xml, ("start",)):
            if element.tag.rpartition("}")[2] == tag:
                return element.attrib
    return {}


def retyped(xml: bytes, dtype: np.dtype) -> bytes:
    if dtype.name not in _TYPES:
        raise RefusalError(f"OME-TIFF cannot hold {dtype.name} values")

    def restate(element: re.Match[bytes]) -> bytes:
        text = re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", element[0])
        return re.sub(rb"""(\s(?:Pixel)?Type=["'])[\w-]+""", rb"\g<1>" + _TYPES[dtype.name].encode(), text)

    return re.sub(rb"<(?:\w+:)?Pixels\b[^>]*", restate, xml)


def for_a_copy(xml: bytes, source: Path | None, destination: Destination) -> tuple[bytes | None, list[str], list[str]]:
    """Return the XML for the copy, the names of what is lost, and remarks."""
    own = _attributes(io.BytesIO(xml.lstrip()), "OME").get("UUID", "").encode()
    name = source.name if source else ""

    def is_own(reference: re.Match[bytes]) -> bool:
        return reference[2] == own if own else _names_in(reference[0]) == {name}

    alone = _REFERENCE.sub(lambda reference: b"" if is_own(reference) else reference[0], xml)
    if not (others := _names_in(alone)):
        return alone, [], []  # a plane with no reference lies in the file itself, whatever that is called
    folder, target = source.parent if source else Path(), destination.path
    results = {other: (destination.results or {}).get(folder / other) for other in others}
    renames = {other: result.name for other, result in results.items() if result and result.parent == target.parent}
    if len(renames) == len(others):
        return _renamed(xml, dict.fromkeys(_names_in(xml), target.name) | renames), [], []
    if target.name == name:  # then the names mean the files beside the copy
        missing = [other for other in others - renames.keys() if not (target.parent / other).exists()]
        remark = (
            f"its OME metadata names {len(missing)} more file(s), such as {min(missing, default='')}, to put beside it"
        )
        return xml, [], [remark] if missing and destination.results is not None else []
    advice = "give all the files of the set in one command, or write to another folder under the same name"
    if (single := _as_a_single_file(alone)) is None:
        return None, [f"the OME metadata, which lies in or describes other files ({advice})"], []
    return single, [f"the links to the other files of its OME set ({advice})"], []


def _names_in(xml: bytes) -> set[str]:
    return {_unquoted(found[2]) for found in _FILE_NAME.finditer(xml)}


def _unquoted(attribute: bytes) -> str:
    return html.unescape(attribute[1:-1].decode("utf-8", "replace"))


def _renamed(xml: bytes, names: dict[str, str]) -> bytes:
    """Readers also find a file by its UUID, so renamed files get new ones, which each of them derives alike."""
    if all(old == new for old, new in names.items()):
        return xml
    quoted = {old: f'"{html.escape(new)}"'.encode("utf-8", "replace") for old, new in names.items()}
    xml = _FILE_NAME.sub(lambda found: found[1] + quoted[_unquoted(found[2])], xml)
    return _URN.sub(lambda found: uuid.uuid5(uuid.NAMESPACE_URL, found[0].decode()).urn.encode(), xml)


def _as_a_single_file(xml: bytes) -> bytes | None:
    """Describe only the planes that have no reference to another file. None if they form no whole stack."""
    try:
        root = ElementTree.fromstring(xml)
        namespace = root.tag.rpartition("}")[0].lstrip("{")
        images = {image: _keep_own_planes(image.findall("{*}Pixels")[0]) for image in root.findall("{*}Image")}
    except (ElementTree.ParseError, ValueError, KeyError, IndexError):
        return None
    if not any(images.values()):
        return None
    for part in [image for image, has_planes in images.items() if not has_planes]:
        root.remove(part)
    if not all(images.values()):  # a plate's wells would point at the images that went
        for part in (*root.findall("{*}Plate"), *root.findall("{*}Screen")):
            root.remove(part)
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{namespace}}}")
    root.attrib.pop("UUID", None)
    root.set("xmlns", namespace)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)


def _keep_own_planes(pixels: ElementTree.Element) -> bool:
    """Shrink an image to this file's planes, numbered from 0 on each axis. Return whether it has any."""
    axes, channels = pixels.attrib["DimensionOrder"][:1:-1], pixels.findall("{*}Channel")  # the slowest axis first
    per_pixel = int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
    shape = [int(pixels.attrib[f"Size{axis}"]) // (per_pixel if axis == "C" else 1) for axis in axes]
    directories = {}
    for data in pixels.findall("{*}TiffData"):
        pixels.remove(data)
        if data.find("{*}UUID") is None:
            first = int(np.ravel_multi_index([int(data.get(f"First{axis}", 0)) for axis in axes], shape))
            count = int(data.get("PlaneCount", 1 if "IFD" in data.attrib else math.prod(shape) - first))
            for step in range(count):
                directories[tuple(map(int, np.unravel_index(first + step, shape)))] = int(data.get("IFD", 0)) + step
    if not directories:
        return False
    kept = {axis: sorted(set(indices)) for axis, indices in zip(axes, zip(*directories, strict=True), strict=True)}
    for axis in axes:
        pixels.set(f"Size{axis}", str(len(kept[axis]) * (per_pixel if axis == "C" else 1)))
    for channel in (channel for index, channel in enumerate(channels) if index not in kept["C"]):
        pixels.remove(channel)

    def numbered(prefix: str, plane: tuple[int, ...]) -> dict[str, str]:
        return {prefix + axis: str(kept[axis].index(index)) for axis, index in zip(axes, plane, strict=True)}

    details = pixels.findall("{*}Plane")
    for detail in details:
        pixels.remove(detail)
    for plane in itertools.product(*kept.values()):
        ElementTree.SubElement(
            pixels, "TiffData", numbered("First", plane), IFD=str(directories[plane]), PlaneCount="1"
        )
    for detail in details:
        if (plane := tuple(int(detail.get(f"The{axis}", 0)) for axis in axes)) in directories:
            detail.attrib |= numbered("The", plane)
            pixels.append(detail)
    return True
