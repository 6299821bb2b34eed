"""Rebuild `torchpatch/weights/noise_reader.pt`: `python -m train.noise_reader DATA`, then `train.noise_calibration`.

It needs the `benchmarks` extra for OpenCV. It sees simulated noise on `DATA/photos`, and `DATA/phone_noise/train`.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from torchpatch.noise.estimate.features import BANDS, Features
from torchpatch.noise.estimate.network import QUESTIONS, NoiseNetwork, Reading
from train.noise_examples import KEPT_BLOCKS, Example, simulate
from train.soap import FactoredSOAP

_BATCH_SIZE, _RATE, _DECAY = 128, 2e-3, 0.1
_GRIDS = (7, 7, 7, 3, 4)  # the features begin with square grids of frequencies, of these sides
_SHARES = {"level": 1.0, "margins": 1.5, "shape": 1.0, "local": 0.08, "spectra": 2.0, "odds": 0.2}


def transposition(size: int) -> Tensor:
    """The order in which the features of a transposed frame come."""
    *grids, rest = torch.arange(size).split([*(side**2 for side in _GRIDS), size - sum(side**2 for side in _GRIDS)])
    return torch.cat([*(grid.view(side, side).T.flatten() for grid, side in zip(grids, _GRIDS, strict=True)), rest])


def draw_batch(examples: Example, step: int) -> Example:
    """Some blocks of some frames, mirrored at random, and transposed at every other step."""
    frames = torch.randint(len(examples["answers"]), (_BATCH_SIZE,))
    blocks = torch.randperm(KEPT_BLOCKS)[: KEPT_BLOCKS // (1 if step % 5 == 0 else 2)]
    batch = {
        name: part[frames] if name in ("spectra", "answers") else part[frames[:, None], blocks]
        for name, part in examples.items()
    }
    batch["places"] = (batch["places"] - torch.randint(2, (_BATCH_SIZE, 1, 2))).abs()
    if step % 2:
        order = transposition(batch["shapes"].shape[2])
        batch["shapes"], batch["places"] = (
            torch.from_numpy(batch["shapes"].numpy().take(order, 2)),
            batch["places"].flip(2),
        )
        batch["spectra"] = batch["spectra"][..., order[:BANDS]]
    return batch


def features_of(batch: Example) -> Features:
    return Features(*(batch[name].float() for name in Features._fields))


def _pinball(error: Tensor, share: float) -> Tensor:
    """Its mean is least where `share` of the truths lie under the estimate. `error` is the truth less the estimate."""
    return torch.maximum(share * error, (share - 1) * error)


def losses_of(reading: Reading, batch: Example) -> dict[str, Tensor]:
    answers = batch["answers"]
    is_noisy = answers[:, QUESTIONS.index("clean")] == 0
    weights = batch["weights"] * batch["shows_noise"] * is_noisy[:, None]
    weights = weights / weights.sum(1, keepdim=True).clamp_min(1e-9)
    is_noisy = weights.sum(1) > 0
    misfit = batch["truth"] - reading.level[:, None] - reading.curve - reading.map
    error = (weights * misfit).sum(1)
    below, above = reading.margins.unbind(1)
    # The squared error of an image is mostly that of its noisiest parts.
    emphasis = (weights + (batch["truth"] + (weights + 1e-20).log()).softmax(1)) / 2
    shape = misfit - error[:, None]
    local, log_error = reading.local.unbind(2)
    local = (batch["truth"] - local).abs() / log_error.exp() + log_error
    local = torch.where(answers[:, QUESTIONS.index("uneven"), None] == 1, 3, 1) * local
    spectra, is_known = batch["spectra"].nan_to_num(-20), batch["spectra"].isfinite()
    # A band hardly matters to the result if it is far below the strongest, and matters less if the scene fills it.
    negligible = spectra.amax(2, keepdim=True).maximum(spectra.amax((1, 2), keepdim=True) - 1.5) - 3.5
    observed = 3 * batch["shapes"][..., : 3 * BANDS] + (batch["energy"] - batch["truth"])[..., None]
    observed = (weights[:, None] @ observed).view_as(spectra)
    matters = is_known * (0.4 + (spectra - observed).clamp_max(0.7).exp())
    found = reading.log_spectra - error.detach()[:, None, None]  # so that a band is right even if the total is not
    bands = smooth_l1_loss(found.logaddexp(negligible), spectra.logaddexp(negligible), reduction="none", beta=0.05)
    odds = binary_cross_entropy_with_logits(reading.odds, answers.nan_to_num(), reduction="none") * answers.isfinite()
    losses = {
        "level": (error.abs() + 0.1).log() * 0.25 + 0.5 * error.abs(),
        "margins": _pinball(error.detach() + below, 0.05) + _pinball(error.detach() - above, 0.95),
        "shape": (emphasis * smooth_l1_loss(shape, torch.zeros_like(shape), reduction="none", beta=0.05)).sum(1),
        "local": (weights * local).sum(1),
        "spectra": (bands * matters).sum((1, 2)) / is_known.sum((1, 2)).clamp_min(1),
    }
    losses = {name: (loss * is_noisy).mean() for name, loss in losses.items()}
    return losses | {"odds": (odds.sum(1) + 2 * odds[:, QUESTIONS.index("clean")]).mean()}


@torch.no_grad()
def report(network: NoiseNetwork, examples: Example) -> str:
    batch = {name: part[:2000] for name, part in examples.items()}
    losses = losses_of(network.eval()(features_of(batch)), batch)
    network.train()
    return ", ".join(f"{name} {loss:.3f}" for name, loss in losses.items())


def fit(
    examples: Example, held_out: Example, steps: int, network: NoiseNetwork | None = None, *, half: bool = True
) -> NoiseNetwork:
    torch.manual_seed(0)
    network = NoiseNetwork() if network is None else network
    matrices, biases = ([each for each in network.parameters() if each.ndim == axes] for axes in (2, 1))
    optimisers = FactoredSOAP(matrices, _RATE, _DECAY), torch.optim.Adam(biases, _RATE, fused=True)
    for step in range(steps):
        batch = draw_batch(examples, step)
        network.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=half):
            reading = network(features_of(batch))
        losses = losses_of(reading, batch)
        torch.stack([_SHARES[name] * loss for name, loss in losses.items()]).sum().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = _RATE * min(1, (step + 1) / 50, 1.3 * (1 - step / steps))
            optimiser.step()
        if (step + 1) % max(1, steps // 5) == 0:
            print(f"step {step + 1}, held out: {report(network, held_out)}", flush=True)
    return network.eval()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m train.noise_reader", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds photos/ and phone_noise/train/")
    parser.add_argument("--output", type=Path, default=Path("noise_reader.pt"))
    parser.add_argument("--images", type=int, default=60000)
    parser.add_argument("--steps", type=int, default=16000)
    arguments = parser.parse_args()
    held_out = simulate(arguments.data, range(min(2000, arguments.images)), held_out=True)
    network = fit(simulate(arguments.data, range(arguments.images)), held_out, arguments.steps)
    torch.save(network.half().state_dict(), arguments.output)


if __name__ == "__main__":
    main()
