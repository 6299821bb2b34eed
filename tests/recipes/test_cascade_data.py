"""The training data of the shipped cascades."""

import torch

from train import cascade_data, sensors


def test_a_sensors_target_is_the_expectation_of_its_input(monkeypatch):
    """With few photons, the transform of the mean lies well above the mean of the transform."""
    monkeypatch.setattr(sensors, "microscope", lambda scene, _: lambda rng: rng.poisson(12 * scene) / 24)
    monkeypatch.setattr(cascade_data, "_CAMERA_SHARE", 0)
    torch.manual_seed(0)
    ramp = torch.linspace(0.05, 1, 256).expand(1, 1, 256, 256)
    example = cascade_data.through_a_sensor({"clean": ramp, "sigma": torch.ones(1)})
    noise = example["noisy"] - example["clean"]
    assert "log_gain" in example
    assert noise.mean().abs() < 0.02 * noise.std()
