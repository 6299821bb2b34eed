"""Rebuild `torchpatch/weights/wiener_net.pt`: `python -m train.wiener_net DATA`.

It needs the `benchmarks` extra for OpenCV. Run again, it goes on from its last checkpoint.
"""

import argparse
import functools
import time
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch

from torchpatch import WienerNet
from torchpatch.heap import keep_freed_memory
from train.photographs import Photographs
from train.wiener_net import schedule
from train.wiener_net.real_noise import Picture, make_bank
from train.wiener_net.steps import draw_batches, gains_in_db, set_gradients, use_bfloat16
from train.wiener_net.symmetry import QuarterTurns

_BANK_SIZE, _HELD_OUT_BANK_SIZE = 2000, 80
_CHECKPOINT_EVERY, _THREADS = 250, 2
_VALIDATION = schedule.Stage(0, side=96, counts=(24, 24, 32))


def _save(contents: object, path: Path) -> None:
    """An interruption must not cost the file that was there."""
    torch.save(contents, unfinished := path.with_suffix(".part"))
    unfinished.replace(path)


@functools.cache
def stored_bank(data: Path, folder: Path, pool: Executor, *, held_out: bool) -> list[Picture]:
    path = folder / ("held_out_bank.pt" if held_out else "bank.pt")
    if not path.exists():
        _save(make_bank(data, _HELD_OUT_BANK_SIZE if held_out else _BANK_SIZE, held_out=held_out, pool=pool), path)
    return torch.load(path, weights_only=True)


def train(data: Path, folder: Path, last_step: int, pool: Executor) -> None:
    torch.manual_seed(0)
    model, first_step, start = WienerNet(pretrained=False), 0, time.monotonic()
    optimizer, symmetry = schedule.make_optimizer(model), QuarterTurns(model)
    if torch.cpu._is_avx512_bf16_supported():
        use_bfloat16(model)
    if (checkpoint := folder / "checkpoint.pt").exists():
        stored = torch.load(checkpoint, weights_only=True)
        model.load_state_dict(stored["model"])
        optimizer.load_state_dict(stored["optimizer"])
        first_step = stored["step"]
    photographs = Photographs(data, held_out=False)
    held_out = Photographs(data, held_out=True), stored_bank(data, folder, pool, held_out=True)
    validation = draw_batches(*held_out, np.random.default_rng(0), _VALIDATION)
    for step in range(first_step, last_step):
        if step in schedule.ROUND_STARTS:
            model.half().float()
            optimizer = schedule.make_optimizer(model)
        stage = schedule.stage_at(step)
        schedule.choose_weights(model, stage)
        bank = stored_bank(data, folder, pool, held_out=False) if stage.counts[2] else []
        generators = [np.random.default_rng([step, draw]) for draw in range(_THREADS)]
        draws = pool.map(functools.partial(draw_batches, photographs, bank, stage=stage), generators)
        set_gradients(model, list(draws), stage, pool)
        symmetry.tie_gradients(pool)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        schedule.set_rates(optimizer, step)
        optimizer.step(pool=pool)
        symmetry.tie_weights(pool)
        if (step + 1) % _CHECKPOINT_EVERY == 0 or step + 1 == last_step:
            _save({"model": model.state_dict(), "optimizer": optimizer.state_dict(), "step": step + 1}, checkpoint)
            _save({name: value.half() for name, value in model.state_dict().items()}, folder / "wiener_net.pt")
            gains = gains_in_db(model, validation, stage.is_whole)
            print(f"step {step + 1}, {time.monotonic() - start:.0f} s, held-out gains: {gains}", flush=True)


def _set_up_thread() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m train.wiener_net", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds photos/ and phone_noise/train/")
    parser.add_argument("--folder", type=Path, default=Path("runs/wiener_net"), help="where wiener_net.pt is written")
    parser.add_argument("--stop", type=int, default=schedule.LAST_STEP, help="pause after this many steps")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    keep_freed_memory()
    _set_up_thread()
    with ThreadPoolExecutor(_THREADS, initializer=_set_up_thread) as pool:
        train(arguments.data, arguments.folder, arguments.stop, pool)


if __name__ == "__main__":
    main()
