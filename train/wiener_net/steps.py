"""One step's batches and their loss."""

import functools
from concurrent.futures import Executor

import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchpatch import WienerNet
from torchpatch.denoisers.wiener_net.pilot import GAINS, Embedding
from train.photographs import Photographs
from train.wiener_net.real_noise import Picture, real_batch, squared_errors, with_sharp_detail
from train.wiener_net.schedule import Stage
from train.wiener_net.white_noise import Batch, white_batch, with_soft_colours

_SIGMA = torch.ones(1, 1, 1, 1)
_PILOT_WEIGHT = 0.3  # what the pilot's loss counts for, beside the final estimate's


def draw_batches(photographs: Photographs, bank: list[Picture], rng: Generator, stage: Stage) -> list[Batch]:
    grey, colour, real = stage.counts
    batches = []
    if grey:
        batches.append(white_batch(photographs, rng, grey, stage.side, stage.spread, colour=False))
    if colour:
        batch = white_batch(photographs, rng, colour, stage.side, stage.spread, colour=True)
        batches.append(with_soft_colours(batch, rng))
    if real:
        batches.append(with_sharp_detail(real_batch(bank, rng, real, stage.side), photographs, rng, stage.least_noise))
    return batches


def use_bfloat16(model: WienerNet) -> None:
    """Run the wide layers in bfloat16, which is quicker on a processor that has it."""
    for layers in (model.pilot.trunk, model.corrector.blocks):
        layers.register_forward_pre_hook(lambda _, inputs: tree_map_only(Tensor, Tensor.bfloat16, inputs))
        layers.register_forward_hook(lambda _, inputs, output: output.float())


def _last_features(model: WienerNet, batches: list[Batch]) -> tuple[Tensor, ...]:
    """All kinds of crop go through the shared layers together, which is far quicker than one kind at a time."""
    parts = [model.pilot.ends_for(batch.noisy).embed(batch.noisy, _SIGMA, batch.real_noise) for batch in batches]
    gains = [torch.zeros(len(part.fine), 1, 1, sum(GAINS)) if part.gains is None else part.gains for part in parts]
    fine, coarse = torch.cat([part.fine for part in parts]), torch.cat([part.coarse for part in parts])
    return model.pilot.trunk(Embedding(fine, coarse, torch.cat(gains))).split([len(part.fine) for part in parts])


def _estimates(model: WienerNet, batches: list[Batch], is_whole: bool) -> list[list[Tensor]]:
    """For each batch, the pilot, and then the final estimate if the whole model runs."""
    results = []
    for batch, features in zip(batches, _last_features(model, batches), strict=True):
        pilot = batch.noisy - model.pilot.ends_for(batch.noisy).predict(features, _SIGMA, batch.real_noise)
        results.append([pilot])
        if is_whole:  # the pilot's own loss stands in for the gradient through the groups
            results[-1].append(model._refine(batch.noisy, _SIGMA, batch.real_noise, pilot, features, fixes_groups=True))
    return results


def loss_of(model: WienerNet, batches: list[Batch], stage: Stage) -> Tensor:
    """The logarithm makes this a mean of PSNRs, so that no noise level outweighs another."""
    losses = [
        torch.stack([(squared_errors(estimate, batch) / batch.typical_error + 1).log() for estimate in estimates])
        for batch, estimates in zip(batches, _estimates(model, batches, stage.is_whole), strict=True)
    ]
    weights = torch.tensor([_PILOT_WEIGHT, 1.0] if stage.is_whole else [1.0])
    return torch.cat(losses, 1).mean(1) @ weights / weights.sum()


def set_gradients(model: WienerNet, draws: list[list[Batch]], stage: Stage, pool: Executor) -> None:
    """A draw to each thread keeps the cores far busier than splitting each operation among them does."""
    weights = [weight for weight in model.parameters() if weight.requires_grad]

    def gradients(batches: list[Batch]) -> tuple[Tensor | None, ...]:
        return torch.autograd.grad(loss_of(model, batches, stage) / len(draws), weights, allow_unused=True)

    for weight, *parts in zip(weights, *pool.map(gradients, draws), strict=True):
        weight.grad = None if parts[0] is None else functools.reduce(torch.add, parts)


@torch.no_grad()
def gains_in_db(model: WienerNet, batches: list[Batch], is_whole: bool) -> str:
    def gain(estimate: Tensor, batch: Batch) -> str:
        before, after = squared_errors(batch.noisy, batch), squared_errors(estimate, batch)
        return f"{10 * (before / after)[before > batch.typical_error].log10().mean():.2f}"  # some crops hold no noise

    pairs = zip(batches, _estimates(model, batches, is_whole), strict=True)
    return ", ".join(" then ".join(gain(estimate, batch) for estimate in estimates) for batch, estimates in pairs)
