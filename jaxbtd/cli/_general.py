"""`jaxbtd decompose --general`."""

import re
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbtd
from jaxbtd._general.model import model_ranks, padded, unpadded
from jaxbtd._pictures.report import Table
from jaxbtd._version import __version__
from jaxbtd.cli._console import flag_text
from jaxbtd.cli._folder import RESULTS, result_folder
from jaxbtd.cli._input import check_precision, solver_dtype
from jaxbtd.cli._results import (
    SUMMARY_VERSION,
    cap_warnings,
    print_summary,
    write_matlab_copies,
    write_summary,
)
from jaxbtd.cli._stages import shown_stages
from jaxbtd.cli._tensors import check_wanted
from jaxbtd.io._archives import atomic_write
from jaxbtd.io._memory import check_memory
from jaxbtd.io._models import save_model
from jaxbtd.io._unfolded import Unfolded, read_unfolded

_OPTIONS = "general", "var", "max_blocks", "max_rank", "ranks", "double"
_FOR_SLICES = "axis shape order grey shrink nonnegative robust seed out_of_core chunk_size".split()  # noqa: SIM905
_FIGURES = (
    "relative_error",
    "noise",
    "converged",
    "settled",
    "cap_reached",
    "block_cap_reached",
    "rank_cap_reached",
)
_COPIES_OF_DATA = 16


def decompose_general(arguments: Namespace) -> None:
    """Decompose the input with all of its axes, and publish the results."""
    for name in _FOR_SLICES:
        if flag := flag_text(name, getattr(arguments, name)):
            raise ValueError(f"--general does not combine with {flag.split()[0]}: leave out one of them")
    check_wanted(arguments.save, robust=False)
    started, file = time.perf_counter(), read_unfolded(arguments.file, arguments.var)
    y = _checked_values(file, arguments)
    with result_folder(arguments.out, arguments.file) as folder:
        if not arguments.force:
            folder.refuse_earlier(RESULTS)
        caps = {"max_blocks": arguments.max_blocks, "max_rank": arguments.max_rank}
        with shown_stages(arguments):
            fit = jaxbtd.general.decompose(
                y, mask=~np.isnan(y), ranks=_given_ranks(arguments, y.ndim), **caps
            )
        summary = _write(folder.staging, file, y, jax.device_get(fit), arguments, started)
        folder.publish(RESULTS)
    print_summary(arguments, summary)


def _checked_values(file: Unfolded, arguments: Namespace) -> np.ndarray:
    values, path = file.values, arguments.file
    if values.ndim < 3:
        raise ValueError(f"--general needs three or more axes, but {path} has shape {values.shape}")
    dtype = solver_dtype(values.dtype, arguments)
    needed = _COPIES_OF_DATA * values.size * dtype.itemsize
    check_memory(needed, f"decomposing {path} with --general", "save a part of the array")
    if infinite := np.count_nonzero(np.isinf(values)):
        raise ValueError(
            f"{path} holds Inf in {infinite:,} of its entries: write NaN where an entry is missing"
        )
    if np.isnan(values).all():
        raise ValueError(f"every entry of {path} is missing (NaN)")
    check_precision(float(np.nanmax(np.abs(values))) * values.size**0.5, arguments)
    return values.astype(dtype, copy=False)


def _given_ranks(arguments: Namespace, order: int) -> list[list[int]] | None:
    if arguments.ranks and len(arguments.ranks) % order:
        example = ",".join("x".join([rank] * order) for rank in "21")
        raise ValueError(f"--ranks needs {order} ranks for each term of {arguments.file}, as in {example}")
    return np.reshape(arguments.ranks, (-1, order)).tolist() if arguments.ranks else None


def _write(
    folder: Path, file: Unfolded, y: np.ndarray, fit: Any, arguments: Namespace, started: float
) -> dict[str, Any]:
    parts, missing = unpadded(fit.model, fit.ranks), np.isnan(y)
    model, _ = padded(parts, len(parts), y.shape, fit.ranks.max(0), y.dtype)
    for extension in {"npz", arguments.format}:
        save_model(folder / f"model.{extension}", model)
    estimate = sum((part.dense() for part in parts), np.zeros_like(y))
    tensors = {folder / f"{name}.npy": name for name in (*arguments.save, *["filled"] * bool(missing.any()))}
    for path, name in tensors.items():
        with atomic_write(path) as stream:
            np.save(stream, np.where(missing, estimate, y) if name == "filled" else estimate)

    pictures = []
    if not arguments.no_plots:
        from jaxbtd._pictures.terms import misfit_picture, terms_picture

        pictures = [terms_picture(model, file.axes), misfit_picture(y - estimate, file.axes, file.units)]
    doubt = re.sub(
        r"max_\w+|(?<=pass )ranks|(?<=out )ranks", lambda name: flag_text(name[0], True), fit.advice or ""
    )
    warnings = [
        *file.warnings,
        *[f"Not settled: {doubt}"] * bool(doubt),
        *["No term stands out from the noise."] * (not parts),
        *cap_warnings(arguments, fit.block_cap_reached, fit.rank_cap_reached),
        *write_matlab_copies(arguments, folder, tensors),
    ]
    summary = {
        "format_version": SUMMARY_VERSION,
        "jaxbtd": __version__,
        "command": arguments.command,
        "input": str(arguments.file),
        "variable": file.variable,
        "axis_names": file.names,
        "shape": y.shape,
        "dtype": file.values.dtype.name,
        "missing": int(missing.sum()),
        "ranks": model_ranks(model),
        "energy_share": fit.energy_share[: len(parts)],
        **{name: getattr(fit, name) for name in _FIGURES},
        "advice": doubt or None,
        "warnings": warnings,
        "options": {name: getattr(arguments, name) for name in _OPTIONS},
        "seconds": round(time.perf_counter() - started, 3),
    }
    header = (
        "Term",
        *(name or f"axis {number}" for number, name in enumerate(file.names)),
        "Share of the energy",
    )
    rows = [(n, *part.core.shape, f"{fit.energy_share[n]:.1%}") for n, part in enumerate(parts)]
    details = {name.capitalize(): "yes" if summary[name] else "no" for name in ("converged", "settled")}
    write_summary(folder, summary, pictures, [Table("Ranks", header, rows)], details)
    return summary
