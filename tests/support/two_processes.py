"""Train, validate, score and predict: `run` does it in one process, or, as a script, in two that DDP forks."""

import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.strategies import DDPStrategy

from torchpatch.lightning import BandwidthCNN, DenoisingData, DenoisingModule, PredictionWriter
from torchpatch.metrics import WScore


class Report(Callback):
    def __init__(self, path):
        self.path = path

    def on_train_end(self, trainer, module):
        residuals = torch.randn(5, 1, 16, 16, generator=torch.Generator().manual_seed(0)).cumsum(-1)
        metric, share = WScore(), residuals[trainer.global_rank :: trainer.world_size]
        metric.update(share, torch.zeros_like(share))
        report = {name: trainer.callback_metrics[name] for name in ("val/psnr", "val/loss")}
        report |= {"w_score": metric.compute(), "weights": module.state_dict()}
        if trainer.is_global_zero:
            torch.save(report, self.path)


def run(root, processes):
    def trainer(callback):
        strategy = DDPStrategy(start_method="fork", process_group_backend="gloo") if processes > 1 else "auto"
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
        return Trainer(
            accelerator="cpu", devices=processes, strategy=strategy, max_steps=4, callbacks=[callback], **quiet
        )

    torch.manual_seed(0)
    model = BandwidthCNN(width=3, depth=2)
    model.colour_only = torch.nn.Conv2d(3, 3, 1)  # as in a cascade, which is slower: grey images give it no gradient
    module = DenoisingModule(model, losses={"mse": 1.0, "whiteness": 0.01}, weight_decay=0.1)
    sizes = {"crop_size": 20, "batch_size": 4 // processes, "steps_per_epoch": 2, "validation_share": 0.6}
    data = DenoisingData(clean_dir=root / "in", sigma=(10, 50), **sizes)
    trainer(Report(root / f"{processes}.pt")).fit(module, data)
    writer = PredictionWriter(root / f"out{processes}")  # it would refuse to write a file twice
    trainer(writer).predict(module, DenoisingData(noisy_dir=root / "in", sigma=20), return_predictions=False)


if __name__ == "__main__":
    run(Path(sys.argv[1]), 2)
