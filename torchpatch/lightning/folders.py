"""The images behind a DataModule: finding them, pairing them, checking them and keeping them in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms.v2.functional import rgb_to_grayscale

from torchpatch.extras import needs_extra
from torchpatch.io import ImageFileError, Picture, list_images, read_image
from torchpatch.io.picture import full_scale
from torchpatch.noise.white import estimate_sigma

# scikit-image bundles these, and all are CC0 or in the public domain.
_COLOUR_SAMPLES = ("astronaut.png", "chelsea.png", "coffee.png", "ihc.png", "rocket.jpg")
_GREY_SAMPLES = ("brick.png", "coins.png", "grass.png", "gravel.png", "text.png")
_MOST_BYTES_KEPT = 2 << 30


@dataclass(frozen=True)
class Files:
    """A clean image, a noisy one, or a pair."""

    clean: Path | None = None
    noisy: Path | None = None


@dataclass(frozen=True)
class Scene:
    """The content of `Files`."""

    images: dict[str, Tensor]
    """`clean`, `noisy` or both: `(pages, C, H, W)`, with integers scaled to [0, 1]."""
    white: float
    """The file's value for 1, which converts a sigma."""
    noise_share: float
    """The share of the file's sigma that is left after making it grey."""


def find_images(folder: str | Path) -> list[Path]:
    paths = list_images(folder, recursive=True)
    if not paths:
        raise ImageFileError.about(folder, "holds no images")
    return paths


def find_files(clean_dir: str | Path | None, noisy_dir: str | Path | None, channels: int) -> list[Files]:
    """List the folders. Partners have the same path inside their folders, apart from the suffix."""
    if noisy_dir is None:
        return [Files(clean=path) for path in (_samples(channels) if clean_dir is None else find_images(clean_dir))]
    if clean_dir is None:
        return [Files(noisy=path) for path in find_images(noisy_dir)]
    partners: dict[Path, list[Path]] = {}
    for path in find_images(clean_dir):
        partners.setdefault(path.relative_to(clean_dir).with_suffix(""), []).append(path)
    pairs = []
    for path in find_images(noisy_dir):
        found = partners.get(path.relative_to(noisy_dir).with_suffix(""), [])
        found = [one for one in found if one.suffix == path.suffix] or found
        if len(found) != 1:
            count = "more than one clean image" if found else "no clean image"
            raise ImageFileError.about(path, f"has {count} of the same name in {clean_dir}")
        pairs.append(Files(found[0], path))
    return pairs


def _samples(channels: int) -> list[Path]:
    with needs_extra("train"):
        import skimage.data

    folder = Path(skimage.data.__file__).parent
    return [folder / name for name in sorted(_COLOUR_SAMPLES + (_GREY_SAMPLES if channels == 1 else ()))]


def read_pages(path: Path) -> tuple[Tensor, float]:
    """Return a file's pages as `(pages, C, H, W)`, and the file's value for 1."""
    picture: Picture = read_image(path)
    try:
        pages = picture.to_tensor()
    except ValueError as error:
        raise ImageFileError.about(path, "its pages differ in size or depth") from error
    if count := int((~pages.isfinite()).sum()):
        raise ImageFileError.about(path, f"{count:,} of its values are NaN or infinite")
    return pages, full_scale(picture.pixels.dtype)


def _read_scene(files: Files, channels: int) -> Scene:
    images, white, noise_share = {}, 1.0, 1.0
    for kind, path in (("clean", files.clean), ("noisy", files.noisy)):
        if path is None:
            continue
        pages, white = read_pages(path)
        if pages.shape[1] == 3 and channels == 1:
            if kind == "noisy" and not torch.equal(pages, pages[:, :1].expand_as(pages)):
                noise_share = float(rgb_to_grayscale(torch.eye(3)[..., None]).norm())
            pages = rgb_to_grayscale(pages)
        if pages.shape[1] not in (1, channels):
            raise ImageFileError.about(path, f"has {pages.shape[1]} channels, but channels is {channels}")
        images[kind] = pages.expand(-1, channels, -1, -1)
    if files.noisy and files.clean and images["noisy"].shape != images["clean"].shape:
        noisy_size, clean_size = (f"{len(one)} x {one.shape[2]}x{one.shape[3]}" for one in reversed(images.values()))
        raise ImageFileError.about(files.noisy, f"holds {noisy_size} pixels, but {files.clean} holds {clean_size}")
    return Scene(images, white, noise_share)


class Scenes(Sequence[Scene]):
    """Reads every file once, so that a bad one stops the run at its start, and keeps as many as fit in 2 GiB."""

    def __init__(self, files: list[Files], *, channels: int, least_size: int, estimate_noise: bool) -> None:
        self.files, self.channels = files, channels
        self.estimated_sigmas: list[Tensor] = []
        self._kept: dict[int, Scene] = {}
        size = 0
        for index, one in enumerate(files):
            scene = _read_scene(one, channels)
            height, width = next(iter(scene.images.values())).shape[2:]
            if min(height, width) < least_size:
                cause = f"is {height}x{width} pixels, but crop_size is {least_size}"
                raise ImageFileError.about(one.noisy or one.clean or "", cause)
            if estimate_noise:
                self.estimated_sigmas.append(_noise_level(scene))
            size += sum(image.nbytes for image in scene.images.values())
            if size <= _MOST_BYTES_KEPT:
                self._kept[index] = scene

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Scene:  # type: ignore[override]
        return self._kept.get(index) or _read_scene(self.files[index], self.channels)


def _noise_level(scene: Scene) -> Tensor:
    """Each page's sigma: measured if the clean image is known, else estimated."""
    noisy, clean = scene.images["noisy"], scene.images.get("clean")
    return estimate_sigma(noisy) if clean is None else (noisy - clean).square().mean((1, 2, 3)).sqrt()
