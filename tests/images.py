"""Small synthetic images for the tests."""

import torch


def scene(height=32, width=32, channels=1, batch=1, dtype=torch.float32):
    """Edges, a ramp and stripes in [0, 1], different in every image and alike across channels."""
    rows = torch.arange(height, dtype=dtype)[:, None]
    columns = torch.arange(width, dtype=dtype)
    shift = torch.arange(batch, dtype=dtype).view(-1, 1, 1, 1)
    tint = 1 - 0.1 * torch.arange(channels, dtype=dtype).view(-1, 1, 1)
    edge = (columns + 0.3 * rows > 0.5 * width + shift).to(dtype)
    stripes = torch.sin(0.7 * rows + shift) * (columns < 0.3 * width)
    return tint * (0.25 + 0.35 * edge + 0.15 * stripes + 0.2 * rows / height)


def add_noise(clean, sigma=0.1, seed=0):
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed), dtype=clean.dtype)
    return clean + sigma * noise.to(clean.device)


def psnr(estimate, clean):
    return -10 * (estimate.detach() - clean).square().mean().log10().item()
