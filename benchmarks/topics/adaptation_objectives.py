"""The objectives that `adapt` could train with, on two volumes that are in no test."""

from itertools import islice
from pathlib import Path

import nibabel
import torch
from torch import Tensor

import torchpatch as tp
from benchmarks.protocol import add_noise, print_table
from benchmarks.topics.adaptation import SIGMA, scores, slices
from torchpatch.adaptation.objectives import Loss, Objective, recorruption, renoising
from torchpatch.adaptation.pieces import Piece, gather_pieces
from torchpatch.adaptation.training import Stage, running_means
from torchpatch.denoisers.base import Denoiser

_VOLUMES = ("spm152", "CT_pitch")
_STEPS, _LEARNING_RATE, _WHITENESS_WEIGHT = 50, 1e-4, 0.05


def _sure(denoiser: Denoiser) -> Loss:
    def loss(piece: Piece, generator: torch.Generator) -> Tensor:
        error = tp.SURELoss()(lambda image, _: piece.denoised(denoiser, image), piece.noisy, SIGMA, generator=generator)
        return error / SIGMA**2

    return loss


def _with_whiteness(objective: Objective) -> Objective:
    def both(denoiser: Denoiser) -> Loss:
        loss, whiteness = objective(denoiser), tp.WhitenessLoss(stride=5)
        return lambda piece, generator: (
            loss(piece, generator)
            + _WHITENESS_WEIGHT * whiteness(piece.denoised(denoiser, piece.noisy), piece.noisy, SIGMA)
        )

    return both


_OBJECTIVES: dict[str, Objective] = {
    "SURE": _sure,
    "SURE and whiteness": _with_whiteness(_sure),
    "Recorruption": recorruption,
    "Recorruption and whiteness": _with_whiteness(recorruption),
    "Renoising": renoising,
}


def _gains(clean: Tensor) -> list[float]:
    """Each objective's gain on slices that it did not see, with no check to refuse a loss."""
    noisy = add_noise(clean, SIGMA, 0)
    unseen = [(noisy[index, None], clean[index, None]) for index in range(1, len(clean), 2 * (len(clean) // 12))]
    pieces = gather_pieces([(noisy[::2], SIGMA)], tp.WienerNet(), lambda: False)

    def trained(objective: Objective) -> tp.WienerNet:
        model = tp.WienerNet()
        *_, weights = islice(running_means(model, pieces, Stage(objective, _LEARNING_RATE)), _STEPS)
        model.load_state_dict(weights, strict=False)
        return model

    before = scores(tp.WienerNet(), unseen, SIGMA).mean()
    return [scores(trained(objective), unseen, SIGMA).mean() - before for objective in _OBJECTIVES.values()]


def quality(data: Path) -> None:
    scans = (nibabel.Nifti1Image.from_filename(data / "volumes" / f"{name}.nii.gz") for name in _VOLUMES)
    columns = [_gains(slices(scan.get_fdata())) for scan in scans]
    rows = zip(_OBJECTIVES, *columns, strict=True)
    print_table(f"The dB gained in {_STEPS} steps of each objective", ["Objective", *_VOLUMES], rows)
