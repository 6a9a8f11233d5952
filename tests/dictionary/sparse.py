"""Streams whose slices each use a few planted atoms. All have one shape, to share compiled programs."""

import functools
from typing import NamedTuple

import numpy as np

from jaxbtd import dictionary

SIZE, CAPS = (10, 8), {"atoms": 20, "max_rank": 3}


class Sparse(NamedTuple):
    atoms: np.ndarray
    ranks: np.ndarray
    clean: np.ndarray
    y: np.ndarray


def sparse(seed=0, atoms=14, used=2, slices=2500, snr_db=20, dtype=np.float32, nonnegative=False):
    rng, ranks = np.random.default_rng(seed), 1 + np.arange(atoms) % 2

    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else 0)

    draw = (lambda *shape: normal(*shape) ** 2) if nonnegative else normal
    maps = np.stack([draw(SIZE[0], rank) @ draw(rank, SIZE[1]) for rank in ranks])
    maps /= np.linalg.norm(maps, axis=(1, 2), keepdims=True)
    chosen = rng.permuted(np.tile(np.arange(atoms) < used, (slices, 1)), axis=1)
    weights = np.abs(normal(slices, atoms)) if nonnegative else normal(slices, atoms)
    clean = np.tensordot(maps, chosen * weights, (0, 1))
    noise = normal(*clean.shape)
    noise *= np.linalg.norm(clean) / np.linalg.norm(noise) * 10 ** (-snr_db / 20)
    return Sparse(maps, ranks, clean, (clean + noise).astype(dtype))


@functools.cache
def learnt():
    truth = sparse()
    return truth, dictionary.init(truth.y, **CAPS)


def maps_of(state):
    return np.asarray(state.a) @ np.asarray(state.b).mT


def cosines(truth, state):
    return np.abs(np.tensordot(truth.atoms.conj(), maps_of(state), ((1, 2), (1, 2))))


def assert_found(truth, state):
    """Every atom, with its rank, and no other."""
    match = cosines(truth, state)
    assert match.max(1).min() > 0.99
    assert np.asarray(state.ranks)[match.argmax(1)].tolist() == truth.ranks.tolist()
    assert np.count_nonzero(state.ranks) == len(truth.ranks)


def error_of(state, c, clean):
    return np.linalg.norm(np.tensordot(maps_of(state), c, (0, 1)) - clean) / np.linalg.norm(clean)
