"""Small scenes, and the pairs of images that instruments would take of them."""

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from experiments.applications.fusion import coarsening, resized

SHAPE, RATIO = (48, 42, 24), 3
ROWS, COLS = (coarsening(size, RATIO, 1.2) for size in SHAPE[:2])
BANDS = np.repeat(np.eye(4), 6, 1) / 6
KNOWN = {"rows": ROWS, "cols": COLS, "bands": BANDS}


def fields(seed=0, dtype=float):
    """Fourteen materials that fade into the noise, with maps of full rank."""
    rng = np.random.default_rng(seed)
    maps = np.exp(2 * gaussian_filter(rng.normal(size=(*SHAPE[:2], 14)), (1, 1, 0))) * 0.6 ** np.arange(14)
    spectra = gaussian_filter1d(rng.normal(size=(2, 14, SHAPE[2])), 0.8) + 0.3
    return maps @ (spectra[0] + 1j * spectra[1] if dtype is complex else spectra[0])


def blocks(seed=0, ranks=(2, 3)):
    rng = np.random.default_rng(seed)
    maps = [rng.normal(size=(SHAPE[0], rank)) @ rng.normal(size=(rank, SHAPE[1])) for rank in ranks]
    return np.stack(maps, 2) @ rng.normal(size=(len(ranks), SHAPE[2]))


def pair(x, snr_db=40, rows=ROWS, cols=COLS, bands=BANDS):
    rng = np.random.default_rng(1)
    clean = resized(x, rows, cols), x @ bands.T
    return [y + rng.normal(0, np.linalg.norm(y) / y.size**0.5 * 10 ** (-snr_db / 20), y.shape) for y in clean]


def decibels(x, estimate):
    return -20 * np.log10(np.linalg.norm(x - np.asarray(estimate)) / np.linalg.norm(x) + 1e-30)
