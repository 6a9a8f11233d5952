"""Recordings with known sources."""

import numpy as np

TIMES = np.arange(400)
MIXING = np.array([[3, 1, -1, 2, 0], [1, 3, 1, -1, 2], [-1, 1, 3, 1, -2], [1, -2, 1, 3, 3]])
MIXING = MIXING / np.linalg.norm(MIXING, axis=0)


def tone(cycles, decay_time=np.inf, phase=0):
    return np.exp(-TIMES / decay_time) * np.cos(2 * np.pi * cycles * TIMES + phase)


def tones():
    """Three sources of ranks 2, 4 and 6, the weakest first."""
    pair, triple = tone(0.11, 400) + tone(0.31, 900, 1), tone(0.18) + tone(0.25, 500, 2) + tone(0.43, 600, 4)
    return np.column_stack([tone(0.05, 250), pair, triple])


def mixed(sources, noise=0.05, mixing=MIXING):
    x = sources @ mixing[:, : sources.shape[1]].T
    white = np.random.default_rng(0).standard_normal((2, *x.shape))
    return x + noise * (white[0] + 1j * white[1] if np.iscomplexobj(x) else white[0])


def worst_error(sources, found):
    """The sine of the angle between a source and the nearest that was found."""
    true, ours = (np.asarray(x, complex) / np.linalg.norm(x, axis=0) for x in (sources, found))
    return np.sqrt(max(1 - np.abs(true.conj().T @ ours).max(1).min() ** 2, 0))
