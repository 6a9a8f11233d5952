"""Planted terms. Most tests share one small shape and its caps, so that little is compiled."""

from typing import NamedTuple

import numpy as np
import pytest


class Planted(NamedTuple):
    terms: np.ndarray
    y: np.ndarray
    sigma: float


@pytest.fixture(scope="session")
def plant():
    """Draws terms of unit variance and adds noise."""

    def draw(shape, ranks, snr_db=30, seed=0, dtype=np.float32):
        rng, terms = np.random.default_rng(seed), []

        def normal(*shape):
            return rng.standard_normal((*shape, 2)) @ (1, 1j if np.dtype(dtype).kind == "c" else 0)

        for own in ranks:
            x = normal(*own)
            for size in shape:
                x = np.tensordot(x, normal(len(x), size), (0, 0))
            terms.append(x / x.std())
        clean, noise = np.sum(terms, 0), normal(*shape)
        sigma = clean.std() * 10 ** (-snr_db / 20)
        return Planted(np.array(terms), (clean + sigma * noise / noise.std()).astype(dtype), sigma)

    return draw
