"""A brief fit, which goes on while its stages are compiled or loaded, gives what a plain call gives."""

from argparse import Namespace

import jax
import numpy as np
import pytest

import jaxbtd
from jaxbtd._runtime import cache as _cache
from jaxbtd.cli._stages import cached_stages, shown_stages
from jaxbtd.io import load_model
from tests.noises import spoiled
from tests.planted import CAPS, RANKS, SHAPE, distance, found, plant, tensor_of

QUIET = Namespace(quiet=True)
TENSORS = {
    "white": plant().y,
    "coloured, in large units": spoiled("blur").y * 1e9,
    "few slices": plant(shape=(*SHAPE[:2], 2), snr_db=40).y,
    "scene": np.random.default_rng(0).standard_normal(SHAPE).cumsum(0).cumsum(1).cumsum(2),
}


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("stages")


@pytest.fixture
def briefly(cache, monkeypatch):
    monkeypatch.setattr(_cache, "cache_folder", lambda: cache)

    def fit(y):
        with cached_stages(QUIET), shown_stages(QUIET, brief=True):
            return jaxbtd.decompose(y, **CAPS)

    return fit


@pytest.mark.parametrize("name", TENSORS)
def test_compiled_and_loaded_stages_give_the_plain_fit(briefly, name):
    plain, (first, second) = jaxbtd.decompose(TENSORS[name], **CAPS), map(briefly, [TENSORS[name]] * 2)
    np.testing.assert_equal(*(jax.tree.leaves(jax.device_get(fit)) for fit in (first, second)))
    np.testing.assert_array_equal(first.ranks, plain.ranks)
    assert distance(tensor_of(plain.model), tensor_of(first.model)) < 1e-2


def test_every_brief_command_works_from_the_cache(command, cache, monkeypatch):
    monkeypatch.setattr(_cache, "cache_folder", lambda: cache)
    np.save("y.npy", TENSORS["white"])
    caps = "--max-blocks {max_blocks} --max-rank {max_rank}".format(**CAPS)
    for words in f"decompose y.npy {caps}", f"survey y.npy {caps}", "project decompose y.npy":
        name = words.split()[0]
        command(f"{words} --no-plots --out {name}")
        assert found(jaxbtd.block_ranks(load_model(f"{name}/model.npz"))) == RANKS


def test_the_command_works_with_jit_disabled(command, cache, monkeypatch):
    monkeypatch.setattr(_cache, "cache_folder", lambda: cache)
    np.save("y.npy", TENSORS["white"])
    with jax.disable_jit():
        command(
            "decompose y.npy --no-plots --out fit --max-blocks {max_blocks} --max-rank {max_rank}".format(
                **CAPS
            )
        )
        assert jax.config.jax_disable_jit
    assert found(jaxbtd.block_ranks(load_model("fit/model.npz"))) == RANKS


def test_bad_values_are_refused(briefly):
    with pytest.raises(ValueError, match="Inf"):
        briefly(np.where(TENSORS["white"] > 3, np.inf, TENSORS["white"]))
