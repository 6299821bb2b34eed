"""A noise model in one line of words."""

import math
from collections.abc import Mapping

import numpy as np
from torch import Tensor


def summarise(parts: Mapping[str, Tensor]) -> str:
    """Take the fields of a complete `NoiseModel` of one image."""
    own = {name: part[0].cpu().double().numpy(force=True) for name, part in parts.items()}
    sigmas, middle = own["sigmas"] * own["page_factor"], own["sigmas"].shape[1] // 2
    bounds = own["page_factor"] * np.array([own["lower"][:, middle].min(), own["upper"][:, middle].max()])
    doubt = [] if own["sure"].all() else [f"unsure: the typical level may be {_span(bounds)}"]
    if not sigmas.any():
        return ", ".join(["no noise found", *doubt])
    levels = [
        _span(channel) + " by brightness" * (" to " in _span(channel))
        for channel in sigmas[: 1 if own["linked"] else None]
    ]
    words = [f"sigma {' / '.join(levels)}"]
    if " to " in (factors := _span(own["frame_factor"], 2)):
        words.append(f"times {factors} across the frame")
    words.append("photon counts" if own["counted"].all() else _texture(own["spectrum"][sigmas.any(1)].mean(0)))
    if own["linked"]:
        words.append("shared between the colours")
    if cuts := sorted({limit for limit in own["limits"].flatten().tolist() if math.isfinite(limit)}):
        words.append(f"clipped at {' and '.join(f'{limit:g}' for limit in cuts)}")
    return ", ".join(words + doubt)


def _span(values: np.ndarray, digits: int = 3) -> str:
    low, high = (f"{float(f'{value:.{digits}g}'):g}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _texture(power: np.ndarray) -> str:
    if power.std() < 1e-4:
        return "white"
    weights = np.r_[0.5, np.ones(len(power) - 2), 0.5]
    wave = np.cos(np.linspace(0, np.pi, len(power))) * weights
    total = weights @ power @ weights
    across, down = weights @ power @ wave / total, wave @ power @ weights / total
    return f"neighbours correlate {across:.2f} across and {down:.2f} down"
