"""`jaxbtd project`."""

import dataclasses
import json
import math
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbtd
from jaxbtd._pictures.report import Table
from jaxbtd.cli._arguments import INPUT_OPTIONS
from jaxbtd.cli._console import counted, listed
from jaxbtd.cli._fit_results import Additions, write_fit
from jaxbtd.cli._job import publish, read_into_memory
from jaxbtd.cli._stages import shown_stages
from jaxbtd.io import TensorFile, load_model
from jaxbtd.io._archives import write_file

_OPTIONS = (*INPUT_OPTIONS, "nonnegative", "robust", "double")
# A slice fits if what the model misses of it is no more than the usual residual over again.
_TOLERANCE = 2**0.5
_MOST_ROWS = 20


def run(arguments: Namespace) -> None:
    """Fit the input's slices to a stored model's maps, and publish C and how well each slice fits."""
    if arguments.model.is_dir():
        arguments.model /= "model.npz"
    if arguments.out.resolve() == arguments.model.resolve().parent:
        raise ValueError(f"results in {arguments.out} could replace {arguments.model}: use another --out")
    publish(arguments, _project_into)


def _project_into(folder: Path, file: TensorFile, arguments: Namespace) -> dict[str, Any]:
    model = load_model(arguments.model)
    shape = model.a.shape[1], model.b.shape[1], len(model.c)
    if shape[:2] != file.shape[:2]:
        raise ValueError(
            f"{arguments.model} is for slices of {shape[0]} x {shape[1]}, but those of {arguments.file} are "
            f"{file.shape[0]} x {file.shape[1]}: check --axis, --shape and --shrink"
        )
    arguments.max_blocks, arguments.max_rank = model.a.shape[::2]
    job = read_into_memory(folder, file, arguments)
    if np.iscomplexobj(model.a):
        job = job._replace(y=dataclasses.replace(job.y, dtype=np.result_type(job.y.dtype, 1j)))
    values, mask = job.arrays()
    flags = {"nonnegative": arguments.nonnegative, "robust": arguments.robust}
    with shown_stages(arguments, job.is_small):
        fit = jax.device_get(jaxbtd.project(values, model, mask=mask, **flags))

    seen = job.missing < math.prod(shape[:2])
    residual = np.where(seen, fit.slice_noise, np.nan)
    usual, source = _own_residual(arguments.model, shape), "the largest among the model's own slices"
    if usual is None:
        usual, source = (
            float(np.nanmedian(residual)),
            "the median here, as the model has no summary.json beside it",
        )
    roundoff = 100 * np.finfo(values.dtype).eps * np.nanmax(np.abs(values))
    limit = max(_TOLERANCE * usual, float(roundoff))
    misfits = np.flatnonzero(residual > limit)
    _write_table(folder / "projection.csv", fit.model.c, residual, limit)

    warnings = []
    if len(misfits):
        warnings.append(f"The model does not explain {counted(len(misfits), 'slice')} ({listed(misfits)}).")
    if not fit.unique:
        warnings.append("What was observed of some slices does not tell the maps apart: other C fit as well.")
    figures = {
        "model": str(arguments.model),
        "residual_limit": limit,
        "misfits": misfits,
        "reason": (
            f"The model fits {seen.sum() - len(misfits):,} of {counted(len(seen), 'slice')}. A slice fits "
            f"if its residual is at most {limit:.4g}, which is {_TOLERANCE:.1f} times {source}."
        ),
    }
    worst = [(k, f"{residual[k]:.4g}") for k in misfits[np.argsort(-residual[misfits])][:_MOST_ROWS]]
    table = Table("Slices that fit worst", ("Slice", "Residual"), worst)
    return write_fit(job, fit, Additions(_OPTIONS, warnings, figures, tables=[table]), given_maps=True)


def _own_residual(model: Path, shape: tuple[int, ...]) -> float | None:
    """The largest residual of the slices that the model was fitted to, if its summary is beside it."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        summary = json.loads(model.with_name("summary.json").read_bytes())
        if model.stem == "model" and summary["shape"] == list(shape):
            if summary["command"] == "project":
                return float(summary["residual_limit"]) / _TOLERANCE
            return float(max(summary["slice_noise"]))
    return None


def _write_table(path: Path, c: Any, residual: np.ndarray, limit: float) -> None:
    lines = [["slice", "residual", "fits", *(f"c{block}" for block in range(c.shape[1]))]]
    for index, (size, row) in enumerate(zip(residual, c, strict=True)):
        verdict = ["", ""] if np.isnan(size) else [str(size), "yes" if size <= limit else "no"]
        lines.append([str(index), *verdict, *(str(weight).strip("()") for weight in row)])
    write_file(path, "".join(",".join(line) + "\n" for line in lines).encode())
