"""What each directory of a TIFF is for: a page to denoise, or a mask, an overview or a thumbnail that goes with one."""

from dataclasses import dataclass, field

from torchpatch.io import ifd, unsupported
from torchpatch.io.errors import RefusalError
from torchpatch.io.ifd.tree import SUB_IMAGES
from torchpatch.io.tiff import tags

_REDUCED, _MASK = 1, 4
_MASK_PHOTOMETRIC, _CFA, _LINEAR_RAW = 4, 32803, 34892
_DNG_VERSION, _LSM_INFO = 50706, 34412
_RAW_COMPRESSIONS = (262, 32767, 32769, 32770, 32772, 34713, 65535)  # Kodak, Sony, Epson, Samsung, Nikon, Pentax


@dataclass
class Roles:
    pages: list[ifd.Directory] = field(default_factory=list)
    masks: dict[ifd.Directory, ifd.Directory] = field(default_factory=dict)
    """By page."""
    overviews: dict[ifd.Directory, ifd.Directory] = field(default_factory=dict)
    """The page of each."""
    others: list[ifd.Directory] = field(default_factory=list)
    """Thumbnails, the masks of overviews, and sub-images of no known meaning."""

    @property
    def unknown(self) -> list[ifd.Directory]:
        return [
            each for each in self.others if each.segments and not each.number(tags.SUBFILE_TYPE) & (_REDUCED | _MASK)
        ]


def refuse_raw(structure: ifd.Structure) -> None:
    """A raw file's first image is only a preview. A mosaic that is a TIFF's own page is an image like any other."""
    first = structure.directories[0]
    for directory in structure.tree():
        is_hidden = directory not in structure.directories[:1] and first.number(tags.PHOTOMETRIC) != _CFA
        photometric = directory.number(tags.PHOTOMETRIC)
        if (
            _DNG_VERSION in directory
            or directory.number(tags.COMPRESSION) in _RAW_COMPRESSIONS
            or photometric == _LINEAR_RAW
            or (photometric == _CFA and is_hidden)
        ):
            raise RefusalError(unsupported.RAW)
    if any(_size(child) > _size(first) and not _is_mask(child) for child in first.children.get(SUB_IMAGES, ())):
        raise RefusalError(unsupported.RAW)


def assign(structure: ifd.Structure) -> Roles:
    chain = structure.directories
    full = [each for each in chain if not _is_mask(each) and not each.number(tags.SUBFILE_TYPE) & _REDUCED]
    full = full or [each for each in chain if not _is_mask(each)] or chain
    is_full, roles = set(full), Roles()
    for directory in chain:
        page = roles.pages[-1] if roles.pages else None
        resembles = page is not None and _LSM_INFO not in chain[0] and _is_scaled_copy(directory, page)
        # Among several pages, nothing says whose overview it is, so it is denoised by itself.
        if directory in is_full or (resembles and (len(full) > 1 or _size(directory) >= _size(full[0]))):
            roles.pages.append(directory)
        else:
            _attach(roles, directory, page, is_overview=resembles)
        owner = directory if roles.pages and roles.pages[-1] is directory else None
        for child in directory.children.get(SUB_IMAGES, ()):
            is_smaller = _size(child) < _size(directory)
            _attach(roles, child, owner, is_overview=is_smaller and _is_scaled_copy(child, directory))
    return roles


def _attach(roles: Roles, directory: ifd.Directory, page: ifd.Directory | None, *, is_overview: bool) -> None:
    if page and is_overview:
        roles.overviews[directory] = page
    elif page and _is_mask(directory) and _size(directory) == _size(page) and page not in roles.masks:
        roles.masks[page] = directory
    else:
        roles.others.append(directory)


def _size(directory: ifd.Directory) -> tuple[int, int]:
    return directory.number(tags.HEIGHT), directory.number(tags.WIDTH)


def _is_mask(directory: ifd.Directory) -> bool:
    return bool(directory.number(tags.SUBFILE_TYPE) & _MASK) or directory.number(tags.PHOTOMETRIC) == _MASK_PHOTOMETRIC


def _is_scaled_copy(directory: ifd.Directory, page: ifd.Directory) -> bool:
    (height, width), (full_height, full_width) = _size(directory), _size(page)
    same_samples = all(directory.number(code, 1) == page.number(code, 1) for code in (258, tags.SAMPLES, 339))
    same_shape = abs(height * full_width - width * full_height) <= full_height + full_width  # up to rounding
    return same_samples and same_shape and height * width > 0 and not _is_mask(directory)
