"""`denoise` with a PSF, beside Richardson-Lucy and scikit-image's Wiener filter."""

import io
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import numpy as np
import tifffile
import torch
from PIL import Image
from scipy.signal import fftconvolve
from skimage import restoration

import torchpatch as tp
from benchmarks.protocol import add_noise, load_set, print_table
from torchpatch.pipeline.srgb import from_linear, to_linear

_ITERATIONS = (2, 5, 10, 20, 30, 50, 80, 120, 200)
_BORDER, _MOST_SHIFT = 15, 6


class Case(NamedTuple):
    sharp: np.ndarray
    blurred: np.ndarray
    psf: np.ndarray
    sigma: float | None
    is_shifted: bool = False

    def score(self, result: np.ndarray) -> float:
        """PSNR against the sharp image's peak or 1. A real capture is scored at its best shift."""
        peak = max(1, self.sharp.max())
        result = (result / 255 if self.blurred.dtype == np.uint8 else result).clip(0, peak)
        error = _error_at_best_shift(result, self.sharp) if self.is_shifted else np.mean((result - self.sharp) ** 2)
        return float(10 * np.log10(peak**2 / error))


Scorer = Callable[[Case], float]


def _error_at_best_shift(result: np.ndarray, sharp: np.ndarray) -> float:
    """Inside a border, to a quarter of a pixel, with bilinear interpolation."""
    inside = sharp[_BORDER:-_BORDER, _BORDER:-_BORDER]

    def error(shift: Sequence[float]) -> float:
        moved = result
        for axis, (whole, part) in enumerate(divmod(_BORDER + each, 1) for each in shift):
            places = int(whole) + np.arange(inside.shape[axis])
            moved = (1 - part) * moved.take(places, axis) + part * moved.take(places + 1, axis)
        return float(np.mean((moved - inside) ** 2))

    rough = min(itertools.product(range(-_MOST_SHIFT, _MOST_SHIFT + 1), repeat=2), key=error)
    return min(map(error, itertools.product(*(each + np.arange(-3, 4) / 4 for each in rough))))


def shakes(data: Path) -> list[np.ndarray]:
    return [np.load(data / "blur" / "kernels" / f"kernel{number}.npy") for number in range(1, 9)]


def captures(data: Path, *, others: bool = False) -> list[Case]:
    """Kernel k on image 1 + k % 2, or else the other eight."""

    def read(name: str) -> np.ndarray:
        return np.array(Image.open(data / "blur" / "camera_shake" / f"{name}.png"))

    names = [(f"im{1 + (number + others) % 2}", f"kernel{number}") for number in range(1, 9)]
    return [
        Case(read(f"{image}_sharp") / 255, read(f"{image}_{kernel}"), psf, None, True)
        for (image, kernel), psf in zip(names, shakes(data), strict=True)
    ]


def simulated(scene: np.ndarray, psf: np.ndarray, sigma: float, seed: int) -> Case:
    """Only the valid part of the convolution is kept, so light enters from beyond the frame."""
    blurred = torch.from_numpy(fftconvolve(scene, psf / psf.sum(), "valid")).float()
    inside = tuple(slice(side // 2, length - side // 2) for side, length in zip(psf.shape, scene.shape, strict=True))
    return Case(scene[inside], add_noise(blurred, sigma, seed).numpy(), psf, sigma)


def bars(data: Path, photons: float) -> Case:
    """The blurred volume has this peak, on a background of 5."""
    sharp, psf = (
        tifffile.imread(data / "blur" / "volumes" / f"{name}.tif") for name in ("bars_sharp", "widefield_psf")
    )
    start = tuple(slice(side // 2, side // 2 + length) for side, length in zip(psf.shape, sharp.shape, strict=True))
    blurred = fftconvolve(sharp.astype(float), psf / psf.sum())[start].clip(0)
    gain = photons / blurred.max()
    return Case(gain * sharp + 5, np.random.default_rng(0).poisson(gain * blurred + 5).astype(np.float32), psf, None)


def as_photograph(case: Case, quality: int | None = None) -> Case:
    """With 8 bits, no sigma, and perhaps as a JPEG."""
    pixels = (255 * case.blurred).round().clip(0, 255).astype(np.uint8)
    if quality is not None:
        Image.fromarray(pixels).save(stored := io.BytesIO(), "JPEG", quality=quality)
        pixels = np.array(Image.open(stored))
    return case._replace(blurred=pixels, sigma=None)


def through_a_lens(scene: np.ndarray, psf: np.ndarray, seed: int) -> Case:
    """Blurred in linear light, and then given the sRGB curve."""
    light = simulated(to_linear(torch.from_numpy(scene), 1).numpy(), psf, 0, seed)
    sharp, blurred = (from_linear(torch.from_numpy(each), 1) for each in light[:2])
    return as_photograph(Case(sharp.numpy(), add_noise(blurred, 1 / 255, seed).numpy(), psf, None))


def ours(case: Case, method: str = "auto") -> float:
    return case.score(tp.denoise(case.blurred, case.sigma, psf=case.psf, method=method, progress=False))


def padded(case: Case) -> tuple[np.ndarray, tuple[slice, ...]]:
    """The peers do not allow for borders, so they get a mirrored margin that fades to the mean. A volume gets none."""
    margin = len(case.psf) * (case.psf.ndim == 2)
    image, inside = case.blurred.astype(np.float32), (slice(margin, -margin or None),) * case.psf.ndim
    fade = np.pad(np.ones_like(image), margin, "linear_ramp")
    return image.mean() + fade * (np.pad(image, margin, "symmetric") - image.mean()), inside


def richardson_lucy(case: Case) -> float:
    """scikit-image's iteration, at the best of several counts for each image. It is written out to score on the way."""
    (image, inside), psf = padded(case), (case.psf / case.psf.sum()).astype(np.float32)
    image, scores = image.clip(1e-3), []
    estimate = np.full_like(image, 0.5)
    for count in range(1, _ITERATIONS[-1] + 1):
        estimate *= fftconvolve(image / (fftconvolve(estimate, psf, "same") + 1e-12), np.flip(psf), "same")
        scores += [case.score(estimate[inside])] if count in _ITERATIONS else []
        if count in _ITERATIONS and scores[-1] < max(scores):
            break
    return max(scores)


def wiener(case: Case) -> float:
    """At the best balance for each image."""
    (image, inside), psf = padded(case), case.psf / case.psf.sum()
    results = (restoration.wiener(image, psf, balance, clip=False) for balance in np.geomspace(1e-4, 1, 9))
    return max(case.score(result[inside]) for result in results)


def table(title: str, groups: Mapping[str, Sequence[Case]], peers: Mapping[str, Scorer]) -> None:
    def rows() -> Iterator[list[object]]:
        for name, cases in groups.items():
            before, after = [case.score(case.blurred) for case in cases], [ours(case) for case in cases]
            others = [mean(map(peer, cases)) for peer in peers.values()]
            yield [name, mean(before), *others, mean(after), min(np.subtract(after, before).tolist())]

    print_table(f"{title}, PSNR", ["Test", "Input", *peers, "torchpatch", "Its least gain"], rows())


def set12(data: Path) -> list[np.ndarray]:
    return [image[0, 0].numpy() for image in load_set(data / "set12")]


def shaken_set(scenes: Sequence[np.ndarray], psfs: Sequence[np.ndarray], sigma: float) -> list[Case]:
    return [simulated(scene, psf, sigma / 255, seed) for seed, scene in enumerate(scenes) for psf in psfs]


PEERS = {"Richardson-Lucy": richardson_lucy, "Wiener": wiener}


def real_captures(data: Path) -> None:
    groups = {"Eight captures": captures(data), "The other eight": captures(data, others=True)}
    table("Real camera shake, with no sigma", groups, PEERS)


def volumes(data: Path) -> None:
    table("Hollow bars, with no sigma", {f"{count} photons": [bars(data, count)] for count in (100, 1000)}, PEERS)


def camera_shake(data: Path) -> None:
    groups = {f"Sigma {sigma}": shaken_set(set12(data), shakes(data), sigma) for sigma in (2.55, 7.65)}
    table("Set12 under eight shakes", groups, {})


def other_blurs(data: Path) -> None:
    scenes, disc = set12(data)[:4], tp.disc_psf(5).numpy()
    groups = {
        f"Gaussian of {std}, sigma {sigma}": shaken_set(scenes, [tp.gaussian_psf(std).numpy()], sigma)
        for std, sigma in ((0.5, 2.55), (0.5, 20), (1.0, 10), (1.5, 2.55), (1.5, 20))
    }
    groups["Defocus, JPEG of quality 85"] = [as_photograph(case, 85) for case in shaken_set(scenes, [disc], 0)]
    groups["Defocus, JPEG of quality 50"] = [as_photograph(case, 50) for case in shaken_set(scenes, [disc], 0)]
    groups["Shake in linear light"] = [
        through_a_lens(*each) for each in zip(scenes, shakes(data), range(4), strict=False)
    ]
    table("Other blurs of four images of Set12", groups, PEERS | {"CAWF": partial(ours, method="cawf")})


def quality(data: Path) -> None:
    for part in (real_captures, volumes, other_blurs, camera_shake):
        part(data)


def speed(data: Path) -> None:
    scene, psf = set12(data)[8], shakes(data)[3]
    image = simulated(np.pad(scene, len(psf) // 2, "symmetric"), psf, 2.55 / 255, 0).blurred
    calls = {
        "Denoising": partial(tp.denoise, image, 2.55 / 255),
        "Deblurring": partial(tp.denoise, image, 2.55 / 255, psf=psf),
    }
    best = dict.fromkeys(calls, np.inf)
    for name, call in [*calls.items()] * 4:
        start = time.process_time()
        call(progress=False)
        best[name] = min(best[name], time.process_time() - start)
    row = ["512×512, with a PSF of 27×27", f"{best['Deblurring'] / best['Denoising']:.1f}"]
    print_table("The time of deblurring", ["Image", "Processor time, over that of denoising"], [row])
