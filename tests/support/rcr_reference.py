"""RCR in plain loops over explicit residuals, from the paper and the choices in docs/rcr.md. Equations are numbered."""

from itertools import product

import numpy as np


def best_step(residual, atom, others, weight):
    """Return the least J of equation 5 for one atom, and its coefficient."""
    candidates = [
        atom @ residual + sum(sign * weight * (atom @ other) for sign, other in zip(signs, others, strict=True))  # (7)
        for signs in product((-1, 0, 1), repeat=len(others))
    ]
    # A sign of 0 in (6) says that the correlation is zero, which fixes the coefficient.
    candidates += [(residual @ other) / (atom @ other) for other in others if abs(atom @ other) > 1e-9]

    def cost(coefficient):
        left = residual - coefficient * atom
        return left @ left / 2 + sum(weight * abs(left @ other) for other in others)

    return min((cost(coefficient), coefficient) for coefficient in candidates)


def code_patch(patch, dictionary, others, weight, sigma, stopping):
    residual, code, unused = patch, np.zeros(dictionary.shape[1]), list(range(dictionary.shape[1]))
    while True:
        if stopping == "power":
            allowed = unused if np.mean(residual**2) > 1.1 * sigma**2 else []
        else:
            allowed = [k for k in unused if abs(dictionary[:, k] @ residual) > 3 * sigma]
        if not allowed:
            return code
        (_, coefficient), k = min((best_step(residual, dictionary[:, k], others, weight), k) for k in allowed)  # (4)
        code[k], residual = coefficient, residual - coefficient * dictionary[:, k]  # (3)
        unused.remove(k)


def neighbours(place):
    row, column = place
    return (abs(row - 1), column), (row, abs(column - 1))


def code_segment(patches, dictionary, previous, *settings):
    codes = {}
    for place, patch in patches.items():
        others = [patches[m] - dictionary @ previous[m] for m in neighbours(place)] if previous else []
        codes[place] = code_patch(patch, dictionary, others, *settings)
    return codes


def update(patches, dictionary, codes, weight, sigma):
    plain = a = sum(np.outer(code, code) for code in codes.values())  # (11)
    b = sum(np.outer(patches[t], codes[t]) for t in patches)  # (12)
    for t in patches:
        for i in neighbours(t):
            correlation = (patches[t] - dictionary @ codes[t]) @ (patches[i] - dictionary @ codes[i])
            share = weight * np.clip(correlation / sigma**2, -1, 1) / (2 * len(patches))  # (22)
            a = a + share * (np.outer(codes[i], codes[t]) + np.outer(codes[t], codes[i]))  # (17)
            b = b + share * (np.outer(patches[i], codes[t]) + np.outer(patches[t], codes[i]))  # (18)
    updated = dictionary.copy()
    for k in np.flatnonzero(plain.diagonal()):
        atom = (b[:, k] - dictionary @ a[:, k]) / max(a[k, k], plain[k, k]) + dictionary[:, k]  # (21)
        updated[:, k] = atom / np.linalg.norm(atom)
    return updated


def first_dictionary(patches, size, num_atoms):
    waves = [np.cos(np.pi * frequency * (np.arange(size) + 0.5) / size) for frequency in range(size)]
    atoms = [np.outer(down, across).ravel() for down, across in product(waves, waves)][1:]
    atoms = [atom / np.linalg.norm(atom) for atom in atoms]
    atoms.sort(key=lambda atom: -sum((atom @ patch) ** 2 for patch in patches.values()))
    return np.stack(atoms[:num_atoms], 1)


def blocks_of_positions(length, size, segment_size, stride):
    positions = range(0, length + 2 * (size // 4) - size + stride, stride)
    count = min((segment_size - size) // stride + 1, len(positions))
    return [positions[min(first, len(positions) - count) :][:count] for first in range(0, len(positions), count)]


def rcr(image, sigma, weight, *, patch_size, num_atoms, iterations, segment_size, stride, stopping):
    """Denoise one `(H, W)` array with λ = `weight`."""
    size, margin, settings = patch_size, patch_size // 4, (weight, sigma, stopping)
    padded = np.pad(image, (margin, margin + stride), mode="reflect")
    total, coverage = np.zeros_like(padded), np.zeros_like(padded)
    window = np.outer(np.kaiser(size, 2), np.kaiser(size, 2))
    for tops, lefts in product(*(blocks_of_positions(side, size, segment_size, stride) for side in image.shape)):
        areas = {
            (row, column): np.s_[top : top + size, left : left + size]
            for (row, top), (column, left) in product(enumerate(tops), enumerate(lefts))
        }
        patches = {place: padded[area].ravel() - padded[area].mean() for place, area in areas.items()}
        dictionary, codes = first_dictionary(patches, size, num_atoms), None
        for _ in range(iterations):
            codes = code_segment(patches, dictionary, codes, *settings)
            dictionary = update(patches, dictionary, codes, weight, sigma)
        codes = code_segment(patches, dictionary, code_segment(patches, dictionary, None, *settings), *settings)
        for place, area in areas.items():
            residual = (patches[place] - dictionary @ codes[place]).reshape(size, size)
            restored = padded[area] - residual * min(1, 1.1 * sigma**2 / np.mean(residual**2))
            trust = window / (1 + np.sum(abs(codes[place]) > sigma))
            total[area] += trust * restored
            coverage[area] += trust
    inside = np.s_[margin : margin + image.shape[0], margin : margin + image.shape[1]]
    return total[inside] / coverage[inside]
