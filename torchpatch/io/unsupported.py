"""Formats that are known but not read, so that they are refused by name and counted in a folder."""

import re
from pathlib import Path
from typing import NamedTuple

from torchpatch.io.errors import RefusalError

RAW = "is a camera's raw file: develop it to a 16-bit TIFF, with noise reduction off, and denoise that"
ANIMATION = "is an animation or a video: save its frames as a TIFF stack or as separate files"
_MICROSCOPE = "export it as OME-TIFF, for example with Fiji or Bio-Formats"
_PICTURE = "convert it to PNG or TIFF"
_VOLUME = "convert it to NIfTI or TIFF"


class _Unsupported(NamedTuple):
    refusal: str
    suffixes: str
    signature: bytes | None = None
    disguise: str | None = None
    """A format that is read, and that it may look like: most raw files are TIFFs, and DICOM can start as one."""


def _named(
    name: str, advice: str, suffixes: str, signature: bytes | None = None, *, disguise: str | None = None
) -> _Unsupported:
    return _Unsupported(f"is {name}, which torchpatch does not read: {advice}", suffixes, signature, disguise)


_UNSUPPORTED = (
    _Unsupported(
        RAW,
        "3fr arw cr2 cr3 crw dcr dng erf fff gpr iiq k25 kdc mef mos mrw nef nrw orf pef raf rw2 rwl sr2 srf srw x3f",
        rb"II\*\0....(?:CR\x02|IIII)|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|FOVb|\0MRM|II....HEAPCCDR|....ftypcrx ",
        disguise="TIFF",
    ),
    _named(
        "a DICOM file",
        "convert it to NIfTI, for example with dcm2niix",
        "dcm dicom ima",
        rb".{128}DICM",
        disguise="TIFF",
    ),
    _named("a Nikon ND2 file", _MICROSCOPE, "nd2", rb"\xda\xce\xbe\x0a", disguise="JPEG 2000"),
    _named("a Hamamatsu NDPI slide", _MICROSCOPE, "ndpi", disguise="TIFF"),
    _named("a Zeiss CZI file", _MICROSCOPE, "czi", rb"ZISRAWFILE"),
    _named("a Leica LIF file", _MICROSCOPE, "lif lof", rb"\x70\0\0\0....\x2a"),
    _named("an Olympus microscope's file", _MICROSCOPE, "oib oif oir", rb"OLYMPUSRAWFORMAT"),
    _named("a Zeiss ZVI file", _MICROSCOPE, "zvi"),
    _named("a Gatan DigitalMicrograph file", _MICROSCOPE, "dm3 dm4"),
    _named("an MRC file", _VOLUME, "mrc mrcs", rb".{208}MAP[ \0]"),
    _named("an HDF5 file", _VOLUME, "h5 hdf5 ims emd", rb"\x89HDF\r\n"),
    _named("an NRRD file", _VOLUME, "nrrd nhdr", rb"NRRD000"),
    _named("a MetaImage file", _VOLUME, "mha mhd", rb"ObjectType ="),
    _named("a FreeSurfer volume", _VOLUME, "mgh mgz"),
    _named("a MINC volume", _VOLUME, "mnc"),
    _named("an XISF file", "convert it to FITS", "xisf", rb"XISF0100"),
    _named("a GIF file", _PICTURE, "gif", rb"GIF8[79]a"),
    _named("a JPEG XL file", _PICTURE, "jxl", rb"\xff\x0a|\0\0\0\x0cJXL "),
    _named("a JPEG XR file", _PICTURE, "jxr wdp", rb"II\xbc"),
    _named("an OpenEXR file", "convert it to a floating-point TIFF", "exr", rb"\x76\x2f\x31\x01"),
    _named("a Radiance or PFM file", "convert it to a floating-point TIFF", "pfm", rb"#\?R(?:ADIANCE|GBE)|P[Ff]\s+\d"),
    _named("half of an Analyze or NIfTI pair", "convert it to one .nii file", "hdr", rb".{344}ni1\0|....ni2\0"),
    _named("a Photoshop or GIMP document", _PICTURE, "psd psb xcf", rb"8BPS|gimp xcf"),
    _named("a PAM, QOI, Targa, PCX or DDS picture", _PICTURE, "pam qoi tga pcx dds", rb"P7\n|qoif|DDS \x7c"),
    _named("a PDF document", "extract its pictures first", "", rb"%PDF-"),
    _Unsupported(
        ANIMATION, "avi mkv mov mp4 webm", rb"....ftyp(?:isom|mp4|qt  |avis|msf1|M4V)|RIFF....AVI |\x1aE\xdf\xa3"
    ),
)


def refuse(start: bytes, path: Path, looks_like: str | None) -> None:
    """Refuse a known format that is not supported. `looks_like` is the format of ours that its first bytes match."""
    if unsupported := _identify(start, path, looks_like):
        raise RefusalError(unsupported.refusal)


def is_picture(start: bytes, path: Path) -> bool:
    unsupported = _identify(start, path, None)
    return unsupported is not None and bool(unsupported.suffixes)


def _identify(start: bytes, path: Path, looks_like: str | None) -> _Unsupported | None:
    candidates = [unsupported for unsupported in _UNSUPPORTED if looks_like in (None, unsupported.disguise)]
    by_content = (each for each in candidates if each.signature and re.match(each.signature, start, re.DOTALL))
    by_name = (each for each in candidates if start and path.suffix[1:].lower() in each.suffixes.split())
    return next(by_content, None) or next(by_name, None)
