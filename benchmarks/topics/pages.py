"""The search across the pages of videos, volumes and bursts, beside the same method page by page."""

import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean

import cv2
import numpy as np
import tifffile
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop, rgb_to_grayscale
from typer.testing import CliRunner

import torchpatch as tp
from benchmarks import peers, protocol
from torchpatch.cli import app

SIGMA, VOLUME_SIGMA, VOLUME_SIDE = 20 / 255, 0.11, 96
PEER_FRAMES = (2, 7, 12)  # OpenCV is slow, so it is compared on these
PEER_SETTINGS = list(
    itertools.product((5, 9, 13), (3, 5, 7), (7, 15), (0.6, 0.75, 0.9, 1.05))
)  # frames, patch, search, h


def denoise(pages: Tensor, sigma: float | None, frames: int | None = None) -> Tensor:
    """`tp.denoise` on `(D, C, H, W)`, as an array."""
    return torch.from_numpy(tp.denoise(pages.numpy(), sigma, channel_axis=1, frames=frames, progress=False))


def timed(call: Callable[[], Tensor]) -> tuple[Tensor, float]:
    """The result, and the processor's seconds on all threads."""
    start = time.process_time()
    return call(), time.process_time() - start


def mean_psnr(pages: Tensor, clean: Tensor) -> float:
    return mean(map(protocol.psnr, pages, clean))


def gain(noisy: Tensor, clean: Tensor, sigma: float | None = SIGMA) -> float:
    return mean_psnr(denoise(noisy, sigma), clean) - mean_psnr(denoise(noisy, sigma, 1), clean)


def load_clips(data: Path) -> dict[str, Tensor]:
    folders = sorted((data / "video" / "test").iterdir())
    return {each.name: torch.cat([protocol.load(path) for path in sorted(each.iterdir())]) for each in folders}


def opencv(noisy: Tensor, index: int, settings: tuple[int, int, int, float]) -> Tensor:
    """One frame, from its nearest ones. OpenCV wants it in the middle, and ignores the order of the others."""
    frames, patch_size, search_size, strength = settings
    nearest = sorted(range(len(noisy)), key=lambda other: abs(other - index))[1:frames]
    nearest.insert(frames // 2, index)
    images = [peers.to_bytes(noisy[each, None]) for each in nearest]
    result = cv2.fastNlMeansDenoisingMulti(
        images, frames // 2, frames, None, 255 * SIGMA * strength, patch_size, search_size
    )
    return peers.to_tensor(result)[0] / 255


def best_opencv(noisy: Tensor, clean: Tensor) -> float:
    """Its settings are chosen for each clip, against the centre of the clean middle frame."""
    part, truth, middle = center_crop(noisy, [96]), center_crop(clean, [96]), len(clean) // 2
    best = max(PEER_SETTINGS, key=lambda settings: protocol.psnr(opencv(part, middle, settings), truth[middle]))
    return mean(protocol.psnr(opencv(noisy, index, best), clean[index]) for index in PEER_FRAMES)


def video(data: Path) -> None:
    def rows() -> Iterator[list[object]]:
        for kind in ("grey", "colour"):
            figures = []
            for seed, (name, clip) in enumerate(load_clips(data).items()):
                clean = rgb_to_grayscale(clip) if kind == "grey" else clip
                noisy, some = protocol.add_noise(clean, SIGMA, seed), list(PEER_FRAMES)
                (alone, slow), (joint, slower) = (timed(partial(denoise, noisy, SIGMA, each)) for each in (1, None))
                before, after = mean_psnr(alone, clean), mean_psnr(joint, clean)
                lead = mean_psnr(joint[some], clean[some]) - best_opencv(noisy, clean)
                figures.append([before, after, after - before, lead, slower / slow])
                yield [f"{name}, {kind}", *figures[-1]]
            yield [f"Mean, {kind}", *map(mean, zip(*figures, strict=True))]

    header = ["Clip", "Page by page", "Across pages", "Gain", "Over OpenCV", "Time over page by page"]
    protocol.print_table("Video at sigma 20, PSNR", header, rows())


def volume(data: Path) -> None:
    import bm4d

    whole = torch.from_numpy(np.load(data / "volumes" / "brainweb_t1.npz")["volume"]) / 255
    clean = whole[tuple(slice((side - VOLUME_SIDE) // 2, (side + VOLUME_SIDE) // 2) for side in whole.shape)][:, None]
    noisy = protocol.add_noise(clean, VOLUME_SIGMA, 0)
    methods: dict[str, Callable[[], Tensor]] = {
        "Page by page": partial(denoise, noisy, VOLUME_SIGMA, 1),
        "Across pages": partial(denoise, noisy, VOLUME_SIGMA),
        "The bm4d package": lambda: torch.from_numpy(bm4d.bm4d(noisy[:, 0].numpy(), VOLUME_SIGMA))[:, None].float(),
    }
    results = ((name, *timed(method)) for name, method in methods.items())
    rows = ([name, protocol.psnr(result, clean), f"{seconds:.1f}"] for name, result, seconds in results)
    protocol.print_table("The central 96³ of BrainWeb, noise of 11 %", ["Method", "PSNR", "Processor seconds"], rows)


def bursts(data: Path) -> None:
    def rows() -> Iterator[list[object]]:
        for folder in sorted((data / "bursts").iterdir()):
            noisy = torch.cat([protocol.load(path) for path in sorted(folder.glob("noisy*"))])
            clean, shots = protocol.load(folder / "clean.png").expand_as(noisy), (255 * noisy).round().byte()
            results = denoise(shots, None, 1) / 255, noisy.mean(0).expand_as(noisy), denoise(shots, None) / 255
            yield [folder.name, *(mean_psnr(result, clean) for result in results)]

    header = ["Burst", "Page by page", "Mean of the shots", "Across pages"]
    protocol.print_table("Bursts of four real shots, with no options, PSNR", header, rows())


def harm(data: Path) -> None:
    first, second, _ = (center_crop(rgb_to_grayscale(clip), [128]) for clip in load_clips(data).values())
    unrelated = torch.cat([center_crop(image, [128]) for image in protocol.load_set(data / "set12")])
    scene = protocol.load(data / "set12" / "09_barbara.png")[0, :, :128]
    ramp = torch.linspace(1, 0.3, len(first)).view(-1, 1, 1, 1)
    pattern = protocol.add_noise(torch.zeros_like(first[0]), SIGMA, 1)

    def plain(clean: Tensor) -> tuple[Tensor, Tensor]:
        return protocol.add_noise(clean, SIGMA, 0), clean

    def with_pattern(share: float) -> tuple[Tensor, Tensor]:
        return protocol.add_noise(second + share**0.5 * pattern, SIGMA * (1 - share) ** 0.5, 0), second

    cases = {
        "Unrelated pages": plain(unrelated),
        "A scene cut": plain(torch.cat([first[:7], second[:7]])),
        "Bleaching to 30 %": plain(second * ramp),
        "Flicker": plain(second * ramp[torch.arange(len(ramp)) * 7 % len(ramp)]),
        "A pan of 14 pixels a frame": plain(torch.stack([scene[..., 14 * step :][..., :128] for step in range(9)])),
        "Every page twice": tuple(part.repeat_interleave(2, 0) for part in plain(second[:7])),
        **{f"{share:.0%} of the noise on every page": with_pattern(share) for share in (0.1, 0.3, 0.6)},
    }
    rows = ([name, gain(pair[0], pair[1]), gain(pair[0], pair[1], None)] for name, pair in cases.items())
    protocol.print_table("Hard stacks: gain over page by page, dB", ["Stack", "Sigma given", "Estimated"], rows)

    quiet, steps = plain(second[:1].repeat(9, 1, 1, 1))[0], torch.arange(128) % 32 - 16
    spots = (-(steps[:, None] ** 2 + steps**2) / (2 * 1.5**2)).exp()

    without = {frames: denoise(quiet, SIGMA, frames) for frames in (1, None)}

    def kept(height: int, frames: int | None) -> Tensor:
        noisy = quiet.clone()
        noisy[4] += height * SIGMA * spots
        change = denoise(noisy, SIGMA, frames) - without[frames]
        return 100 * change[:, 0, 16::32, 16::32].mean((1, 2)) / (height * SIGMA)

    def spot_rows() -> Iterator[list[object]]:
        for height in (3, 5, 10):
            shares = kept(height, None).tolist()
            yield [height, kept(height, 1)[4].item(), shares.pop(4), max(map(abs, shares))]

    header = ["Height in sigmas", "Kept, page by page", "Kept, across pages", "Most in another frame"]
    protocol.print_table("Events in one frame, % of their height", header, spot_rows())


def _warm_up() -> None:
    denoise(torch.randn(3, 1, 32, 32), 1.0)


def quality(data: Path) -> None:
    _warm_up()
    for table in (video, bursts, harm, volume):
        table(data)


def _peak_mib(pages: int) -> float:
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path, light = Path(folder) / "stack.tif", np.linspace(20, 400, 256)
        frames = (random.poisson(light, (256, 256)).astype(np.uint16) for _ in range(pages))
        tifffile.imwrite(path, frames, shape=(pages, 256, 256), dtype=np.uint16)
        result = CliRunner().invoke(app, ["denoise", str(path)])
    assert result.exit_code == 0, result.output
    return protocol.peak_mib()


def memory(_: Path) -> None:
    _warm_up()
    few, many = (protocol.in_new_process(_peak_mib, pages) for pages in (40, 400))
    title = "Peak MiB of `torchpatch denoise` on a 16-bit TIFF of 256×256 pages"
    protocol.print_table(title, ["40 pages", "400 pages", "Ratio"], [[round(few), round(many), many / few]])
