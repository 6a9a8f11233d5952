"""One call of `fuse` on the images in a folder. Prints its time, and its accuracy on every tenth row."""

import json
import sys
import time
from pathlib import Path

import numpy as np

import jaxbtd


def _measure(folder: Path) -> dict[str, float]:
    coarse, sharp, fuse = np.load(folder / "coarse.npy"), np.load(folder / "sharp.npy"), jaxbtd.fuse
    began, before = time.perf_counter(), time.process_time()
    fused = fuse(coarse, sharp)
    estimate = np.asarray(fused.estimate)
    times = {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - before}
    with np.load(folder / "truth.npz") as truth:
        spectra, sums = truth["spectra"], np.zeros(2)
        for maps, row in zip(truth["maps"], estimate[::10], strict=True):
            sums += np.sum((maps @ spectra) ** 2), np.sum((maps @ spectra - row) ** 2)
    return times | {"blocks": len(fused.ranks), "decibels": 10 * np.log10(sums[0] / sums[1])}


if __name__ == "__main__":
    print(json.dumps(_measure(Path(json.loads(sys.argv[1])["folder"]))))
