"""The noise of each channel, from the source with the least error that applies to it.

Photon counts are recognised exactly. The network reads any other frame that holds a few blocks, and the eigenvalues of
`estimate_sigma` serve a strip that does not. `verdict.decide` then treats all three alike.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpatch.noise.estimate import parts
from torchpatch.noise.estimate.blocks import SIDE, Blocks, usable
from torchpatch.noise.estimate.channel import KNOTS, Estimate, knots_around
from torchpatch.noise.estimate.counts import fit_counts
from torchpatch.noise.estimate.features import measure
from torchpatch.noise.estimate.network import QUESTIONS, band_shares, read
from torchpatch.noise.estimate.verdict import decide
from torchpatch.noise.white import estimate_sigma

MOST_BLOCKS = 2600
_BLOCKS_AT_A_GLANCE, _LEAST_CHANCE_AT_A_GLANCE = 300, 0.02
_LEAST_SUPPORT = 0.3  # the chance from which a part is used. Leaving a true one out costs more than a false one does


def fit_pages(pages: Tensor, most_blocks: int) -> dict[str, Tensor]:
    """Fit one model to `(P, C, H, W)`. Return its fields with no batch axis, on the CPU."""
    with torch.device("cpu"):
        estimates = estimate_channels(pages, most_blocks)
        channels = [
            vars(each) | decide(each)._asdict() | {"spectrum": spectrum}
            for each in estimates
            for spectrum in each.spectra
        ]
        fields = {name: np.array([channel[name] for channel in channels]) for name in channels[0] if name != "spectra"}
        maps = fields["variance_map"][fields["sigmas"].any(1)]
        fields["frame_factor"] = np.sqrt(maps.mean(0, keepdims=True)) if len(maps) else np.ones(1)
        fields["linked"] = np.array(len(estimates) < len(channels))
        return {name: torch.from_numpy(field) for name, field in fields.items()}


def estimate_channels(pages: Tensor, most_blocks: int = MOST_BLOCKS) -> list[Estimate]:
    """Return an estimate for each channel, or one for three linked channels."""
    if min(pages.shape[2:]) < SIDE or pages[:, 0].numel() < 2 * SIDE**2:
        return [_of_strip(channel) for channel in pages[:: math.ceil(len(pages) / 8) | 1].split(1, 1)]
    blocks = Blocks.of(pages, most_blocks)
    planes = pages.transpose(0, 1).cpu() if pages[:, 0].numel() <= blocks.pixels[0].numel() else blocks.pixels
    counts, channels = [fit_counts(each.numpy()) for each in planes], blocks.pixels.split(1)
    if (
        len(channels) == 3
        and not any(counts)
        and all(usable(each).any() for each in channels)
        and _may_be_linked(blocks)
    ):
        together = _of_blocks(blocks)
        if len(together.spectra) == 3:
            return [together]
    return [each or _of_blocks(replace(blocks, pixels=own)) for each, own in zip(counts, channels, strict=True)]


def _may_be_linked(blocks: Blocks) -> bool:
    """A glance at a few blocks, which spares most images with independent channels a full reading of all three."""
    step = blocks.pixels.shape[1] // _BLOCKS_AT_A_GLANCE
    pixels, places = blocks.pixels[:, :: step or 1], blocks.places[:: step or 1]
    if step < 3 or (kept := usable(pixels)).sum() < _BLOCKS_AT_A_GLANCE / 2:
        return True
    odds = read(measure(pixels[:, kept], places[kept], blocks.area, kept.float().mean().item())).odds
    return odds[QUESTIONS.index("linked")].sigmoid().item() > _LEAST_CHANCE_AT_A_GLANCE


def _of_strip(channel: Tensor) -> Estimate:
    centre, sigma = channel.cpu().nanmedian().nan_to_num(0, 0, 0).item(), estimate_sigma(channel).median().item()
    margin = SIDE / math.sqrt(channel.numel()) * (sigma > 0)  # far above the error in noise alone: texture adds to it
    return Estimate(knots_around(centre, sigma), np.full(KNOTS, sigma), (margin, margin))


def _of_blocks(blocks: Blocks) -> Estimate:
    """Take a lone channel, or three. Those get three spectra if their noise is linked."""
    kept = usable(blocks.pixels)
    if not kept.any():
        is_seen = blocks.pixels.isfinite().flatten(2).all(2).any()
        return (
            Estimate(np.zeros(KNOTS), np.zeros(KNOTS), (0, 0)) if is_seen else _of_strip(blocks.pixels.transpose(0, 1))
        )
    pixels, pages = blocks.pixels[:, kept], blocks.pages[kept].unique(return_inverse=True)[1]
    area = blocks.area * math.sqrt(pages.max() + 1)  # pages repeat much of their scene
    features = measure(pixels, blocks.places[kept], area, kept.float().mean().item())
    if pages.any():
        features = features._replace(energy=features.energy - parts.fit_page_offsets(features, pages)[pages])
    reading = read(features)
    chances = dict(zip(QUESTIONS, reading.odds.sigmoid().tolist(), strict=True))
    least, largest = pixels.min().item(), pixels.max().item()

    is_linked = len(pixels) == 3 and chances["linked"] > 0.5
    log_bands = reading.log_spectra[: 3 if is_linked else 1]
    powers = log_bands.exp() @ band_shares()
    if 1 - chances["white"] < _LEAST_SUPPORT:
        log_bands = (powers / powers.mean()).log()[:, None].expand_as(log_bands)

    is_curved = chances["curved"] > _LEAST_SUPPORT
    log_variances = reading.level + is_curved * reading.curve
    values, sigmas = parts.fit_curve(features, log_variances, largest)
    values = values if is_curved else knots_around(features.brightness.median().item(), sigmas[0])
    if not is_linked:  # the 3/8 of a photon that steadies the Anscombe transform in the dark
        gain = max(0, np.polyfit(values - values[0], sigmas**2, 1)[0]) if is_curved and np.ptp(values) else 0
        sigmas = np.sqrt(sigmas**2 + 3 / 8 * min(gain, sigmas[KNOTS // 2]) ** 2)
    below, above = reading.margins.tolist()
    estimate = Estimate(values, sigmas, (below, above), chances["clean"], largest - least, parts.fit_spectra(log_bands))
    if chances["uneven"] > _LEAST_SUPPORT:
        variances = parts.fit_map(blocks, kept, features, reading, log_variances)
        sigmas = estimate.sigmas * variances.mean() ** 0.5
        estimate = replace(estimate, sigmas=sigmas, variance_map=variances / variances.mean())
    return replace(estimate, limits=parts.find_limits(pixels)) if chances["clipped"] > _LEAST_SUPPORT else estimate
