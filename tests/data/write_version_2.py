"""Wrote checkpoint-v2.npz and track-v2 in this folder, with the release of format version 2 installed.

The checkpoint is of a film. The folder is what `jaxbtd track` leaves when it is stopped halfway.
Never write them again.
"""

import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import jaxbtd
from jaxbtd.cli import main
from jaxbtd.io import save_checkpoint
from tests.data.write_version_1_folder import WORDS, stopping, write_stream

FOLDER = Path(__file__).resolve().parent
SAVED_AT = 70


def film():
    """150 frames of 16 x 18, and where a square crosses them."""
    rng, square = np.random.default_rng(0), np.zeros((16, 18, 150), bool)
    for k in range(40, 150):
        square[k // 15 :, k % 14 :, k][:4, :4] = True
    frames = rng.uniform(60, 180, (16, 18, 1)) + 60 * square + rng.standard_normal(square.shape)
    return frames.astype(np.float32), square


if __name__ == "__main__":
    frames = film()[0]
    state = jaxbtd.tracker.init(frames[:, :, :40], max_blocks=2, max_rank=None, robust=True)
    save_checkpoint(FOLDER / "checkpoint-v2.npz", jaxbtd.tracker.scan(state, frames[:, :, 40:SAVED_AT])[0])
    with tempfile.TemporaryDirectory() as scratch, mock.patch.object(jaxbtd, "stream", stopping):
        os.chdir(scratch)
        write_stream(Path(scratch))
        main([*WORDS.split(), "--checkpoint-every", "0"])
        shutil.copytree("out", FOLDER / "track-v2/out")
