"""Fit the table in `torchpatch/noise/estimate/verdict.py`: `python -m train.noise_calibration DATA`.

It simulates frames from the held-out photographs, fits on half of them, reports on the others, and prints the table.
"""

import argparse
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchpatch as tp
from torchpatch.noise.estimate.channel import Estimate
from torchpatch.noise.estimate.sources import estimate_channels
from torchpatch.noise.estimate.verdict import CALIBRATION, MISSED, NEGLIGIBLE, Calibration, decide
from train.noise_examples import draw_shots, to_pages
from train.noises import Shot

_FIRST_SEED = 10**6  # the training's own held-out frames come before it
_HARMFUL = 1.7  # times the true sigma
_MOST_HARMFUL_SHARE = 0.001
_COST_OF_HARM = 3  # a dB under the input's quality counts this much more than a dB that is not gained
_MOST_DENOISED, _LARGEST_DENOISED = 120, 128


@dataclass(frozen=True)
class Case:
    """A frame of one channel or of linked colours, and its estimate."""

    shot: Shot
    estimate: Estimate
    found: float
    true: float
    """Both are the noise's deviation over the frame."""

    @classmethod
    def of(cls, shot: Shot) -> "Case | None":
        estimate, *others = estimate_channels(to_pages(shot.image))
        shown = np.ones(shot.image.shape[:2], bool) if shot.covered is None else ~shot.covered
        if others or estimate.counted or not estimate.sigmas.all() or not shown.any():
            return None
        noise = np.zeros_like(shot.image) if shot.noise is None else shot.noise
        sigma = model_of(estimate, estimate.sigmas).sigma_map(to_pages(shot.image - noise))[0, :, shown]
        variance = (noise**2 if shot.variance is None else shot.variance)[shown].mean()
        return cls(shot, estimate, sigma.square().mean().sqrt().item(), math.sqrt(variance))

    def levels(self, table: Calibration) -> list[float]:
        """The deviation that is acted on, and its bounds."""
        return [self.found * float(curve[0] / self.estimate.sigmas[0]) for curve in decide(self.estimate, table)[:3]]

    def misleads(self, table: Calibration) -> bool:
        """Whether a sure estimate is far too high. A faint one may be right about a photograph's own grain."""
        least = max(_HARMFUL * self.true, NEGLIGIBLE * self.estimate.span)
        return self.found > least and decide(self.estimate, table).sure and self.levels(table)[0] > least


def model_of(estimate: Estimate, sigmas: np.ndarray) -> tp.NoiseModel:
    def tensor(array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=torch.float32)[None]

    values, levels = (tensor(np.tile(each, (len(estimate.spectra), 1))) for each in (estimate.values, sigmas))
    linked, factor = torch.tensor([len(estimate.spectra) == 3]), tensor(np.sqrt(estimate.variance_map)[None])
    return tp.NoiseModel(values, levels, tensor(estimate.spectra), linked, frame_factor=factor)


def fit_bounds(cases: Sequence[Case], table: Calibration) -> Calibration:
    errors, below, above = np.transpose(
        [(2 * math.log(case.true / case.found), *case.estimate.margins) for case in cases if case.true]
    )
    lower, upper = (float(np.quantile(each, 1 - MISSED)) for each in (-errors / below, errors / above))
    return table._replace(lower_scale=round(lower, 2), upper_scale=round(upper, 2))


def fit_verdict(cases: Sequence[Case], table: Calibration) -> Calibration:
    """Call as many frames sure as can be while hardly any of those mislead."""
    grid = itertools.product((0.6, 0.8, 1.0, 1.2, 1.5), (0.005, 0.01, 0.02, 0.05))
    tables = [table._replace(most_width=width, unsure_chance=chance) for width, chance in grid]
    safe = [each for each in tables if np.mean([case.misleads(each) for case in cases]) <= _MOST_HARMFUL_SHARE]
    return max(safe or tables[:1], key=lambda each: sum(decide(case.estimate, each).sure for case in cases))


def fit_caution(cases: Sequence[Case], table: Calibration) -> Calibration:
    """Denoise the unsure frames at several levels, and choose the rule with the best results."""
    unsure = [case for case in cases if not decide(case.estimate, table).sure and case.shot.covered is None]
    unsure = [case for case in unsure if len(case.shot.image) <= _LARGEST_DENOISED][:_MOST_DENOISED]
    blind, shares, costs = tp.Blind(tp.WienerNet()), np.linspace(0, 1, 5), []
    for case in unsure:
        noisy = to_pages(case.shot.image)
        clean = noisy if case.shot.noise is None else noisy - to_pages(case.shot.noise)
        results = [
            noisy,
            *(blind(noisy, model_of(case.estimate, share * case.estimate.sigmas)) for share in shares[1:]),
        ]
        floor = (NEGLIGIBLE * case.estimate.span) ** 2
        errors = np.array([10 * math.log10((result - clean).square().mean().item() + floor) for result in results])
        costs.append(errors - errors[0] + _COST_OF_HARM * (errors - errors[0]).clip(0))

    def cost(each: Calibration) -> float:
        used = (case.levels(each)[0] / case.found for case in unsure)
        return float(sum(np.interp(share, shares, own) for share, own in zip(used, costs, strict=True)))

    grid = itertools.product((0.1, 0.2, 0.3, 0.5, 0.7), *[(0.0, 0.2, 0.4, 0.6, 0.8, 1.0)] * 2)
    return min(
        (table._replace(idle_chance=chance, caution=caution, white_caution=white) for chance, caution, white in grid),
        key=cost,
    )


def report(cases: Sequence[Case], table: Calibration) -> str:
    noisy = [case for case in cases if case.true]
    bounded = np.mean([case.levels(table)[1] <= case.true <= case.levels(table)[2] for case in noisy])
    sure = np.mean([decide(case.estimate, table).sure for case in cases])
    misleading = sum(case.misleads(table) for case in cases)
    return (
        f"of {len(cases)} other frames, {bounded:.0%} lie within the bounds, {sure:.0%} are sure, {misleading} mislead"
    )


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m train.noise_calibration", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds photos/ and phone_noise/train/")
    parser.add_argument("--images", type=int, default=2400)
    arguments = parser.parse_args()
    shots = draw_shots(arguments.data, range(_FIRST_SEED, _FIRST_SEED + arguments.images), held_out=True)
    cases = [case for shot, _ in shots if (case := Case.of(shot))]
    table = CALIBRATION
    for fit in (fit_bounds, fit_verdict, fit_caution):
        table = fit(cases[::2], table)
    print(f"CALIBRATION = {table}\n{report(cases[1::2], table)}")


if __name__ == "__main__":
    main()
