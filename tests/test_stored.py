"""What users have stored must keep loading: each Module's state dict, and what its numbers mean."""

import pytest
import torch

import torchpatch as tp
from torchpatch.lightning import BandwidthCNN, DenoisingModule, ResidualCNN

WIENER = {"rho": ((), 0.7311), "alpha": ((), 2.7183), "distance_offset": ((), 1.0)}
CASCADE = {
    "ridge": ((6, 2), 2.2066),
    "gain": ((6, 2), 1.4621),
    "keep": ((5, 2), 0.7311),
    "step": ((5, 2), 1.4621),
    "smoothing": ((2,), 0.7311),
    "residual": ((2,), 0.4621),
    "chroma": ((6, 2), 1.2311),
}
# Each tunable's shape, and its natural value when 1 is stored.
STORED = {
    tp.NLM: {"bandwidth": ((), 2.7183)},
    tp.NLMWeights: {"bandwidth": ((), 2.7183)},
    tp.AdaptiveNLM: {"bandwidth": ((), 2.7183)},
    tp.CAWF: WIENER,
    tp.CAWFWeights: WIENER,
    tp.AWF: {"rho": WIENER["rho"]},
    tp.RCR: {"correlation_weight": ((), 1.0)},
    tp.Cascade: CASCADE,
}


@pytest.mark.parametrize("kind", STORED)
def test_stored_scalars_keep_their_meaning(kind):
    module = kind()
    module.load_state_dict({f"raw_{name}": torch.ones(shape) for name, (shape, _) in STORED[kind].items()})
    for name, (shape, natural) in STORED[kind].items():
        torch.testing.assert_close(getattr(module, name), torch.full(shape, natural), rtol=1e-3, atol=0)


@pytest.mark.parametrize(("kind", "count"), [(tp.CascadeNet, 103_564), (ResidualCNN, 7265), (BandwidthCNN, 4946)])
def test_networks_keep_their_size(kind, count):
    assert sum(value.numel() for value in kind().state_dict().values()) == count


def test_a_checkpoint_of_format_1(tmp_path):
    options = {
        "model": {"class": "NLM", "options": {"patch_size": 3, "distance": "wdm"}},
        "losses": {"mapping": {"sure": 2.0}},
    }
    stored = {"format": 1, "options": options, "foreign": {}}
    torch.save({"torchpatch": stored, "state_dict": {"model.raw_bandwidth": torch.tensor(0.0)}}, tmp_path / "1.ckpt")
    module = DenoisingModule.load_from_checkpoint(tmp_path / "1.ckpt")
    assert (module.model.patch_size, module.model.distance, module.model.bandwidth.item()) == (3, "wdm", 1.0)
    assert module.losses == {"sure": 2.0}
