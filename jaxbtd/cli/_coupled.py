"""`jaxbtd decompose A B ...`: files of the same samples, fitted together."""

import json
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbtd
from jaxbtd._pictures.report import Picture, Report, Table, render
from jaxbtd._version import __version__
from jaxbtd.cli._arguments import INPUT_OPTIONS, MODEL_OPTIONS
from jaxbtd.cli._console import counted, flag_text, say
from jaxbtd.cli._coupled_input import for_each_file, open_coupled, sample_warnings
from jaxbtd.cli._folder import COPIES, RESULTS, result_folder
from jaxbtd.cli._input import solver_dtype
from jaxbtd.cli._job import Job, read_job
from jaxbtd.cli._needs import batch_memory
from jaxbtd.cli._results import SUMMARY_VERSION, Factors, cap_warnings, trimmed, write_matlab_copies
from jaxbtd.cli._stages import shown_stages
from jaxbtd.cli._tensors import check_wanted, estimate_slices
from jaxbtd.io._archives import atomic_write, write_file
from jaxbtd.io._memory import check_memory
from jaxbtd.io._models import write_model
from jaxbtd.io._tensor_file import labels_of

_FOR_ONE_FILE = "ranks", "seed", "out_of_core", "chunk_size", "abundances", "general"
_OPTIONS = (*INPUT_OPTIONS, *MODEL_OPTIONS)


def decompose_coupled(arguments: Namespace) -> None:
    """Couple the inputs and publish the results, which are numbered as the inputs are, from 0."""
    for name in _FOR_ONE_FILE:
        if flag := flag_text(name, getattr(arguments, name, None)):
            raise ValueError(f"{flag.split()[0]} works on one file, not on several that are coupled")
    check_wanted(arguments.save, arguments.robust)
    started, each = time.perf_counter(), for_each_file(arguments)
    files = open_coupled(each)
    needed = sum(
        batch_memory(file, solver_dtype(file.dtype, own), own, True)
        for own, file in zip(each, files, strict=True)
    )
    check_memory(needed, f"coupling {len(files)} files", "make the slices smaller with --shrink")
    with result_folder(arguments.out, arguments.file) as folder:
        jobs = [read_job(folder.staging, file, own) for own, file in zip(each, files, strict=True)]
        names = [name for number, job in enumerate(jobs) for name in _file_names(job, number)]
        _spare_inputs(each, [arguments.out / name for name in (*RESULTS, *names, *folder.earlier_copies())])
        if not arguments.force:
            folder.refuse_earlier((*RESULTS, *names))
        fits = _solve(jobs, arguments)
        sources = np.flatnonzero(np.any([fit.ranks for fit in fits], 0))
        models = [trimmed(fit.model, fit.ranks, sources) for fit in fits]
        warnings = [*sample_warnings(each, files), *_warnings(jobs, fits, arguments)]
        for number, parts in enumerate(zip(jobs, fits, models, strict=True)):
            warnings += _write_arrays(*parts, number)
        summary = {
            "format_version": SUMMARY_VERSION,
            "jaxbtd": __version__,
            "command": arguments.command,
            "sources": len(sources),
            "ranks": [model.ranks.tolist() for model in models],
            "settled": all(bool(fit.settled) for fit in fits),
            "data_sets": [_figures(job, fit, sources) for job, fit in zip(jobs, fits, strict=True)],
            COPIES: [name for name in names if (folder.staging / name).exists()],
            "warnings": warnings,
            "options": {name: getattr(arguments, name) for name in _OPTIONS},
            "seconds": round(time.perf_counter() - started, 3),
        }
        report = _report(summary, [] if arguments.no_plots else _pictures(jobs, models))
        write_file(folder.staging / "summary.json", (json.dumps(summary, indent=2) + "\n").encode())
        write_file(folder.staging / "report.html", render(report))
        for picture in report.pictures:
            write_file(folder.staging / picture.file_name, picture.png)
        folder.publish(RESULTS)
    _print(arguments, summary)


def _tensor_names(job: Job) -> list[str]:
    return sorted(
        {*job.arguments.save, *["filled"] * bool(job.missing.any()), *["outliers"] * job.arguments.robust}
    )


def _file_names(job: Job, number: int) -> list[str]:
    kinds = {"model": "npz"} | dict.fromkeys(_tensor_names(job), "npy")
    copies = ["mat"] * (job.arguments.format == "mat")
    return [f"{stem}_{number}.{ending}" for stem, own in kinds.items() for ending in (own, *copies)]


def _spare_inputs(each: Sequence[Namespace], places: Sequence[Path]) -> None:
    for own in each:
        if any(place.exists() and place.samefile(own.file) for place in (own.out, *places)):
            raise ValueError(
                f"results in {own.out} would be mixed up with the input {own.file}: use another --out"
            )


def _solve(jobs: Sequence[Job], arguments: Namespace) -> Sequence[jaxbtd.Fit]:
    ys, masks = zip(*(job.arrays() for job in jobs), strict=True)
    options = {name: getattr(arguments, name) for name in ("max_blocks", "max_rank", "nonnegative", "robust")}
    with shown_stages(arguments):
        return jax.device_get(jaxbtd.couple(ys, masks=masks, **options))


def _warnings(jobs: Sequence[Job], fits: Sequence[jaxbtd.Fit], arguments: Namespace) -> list[str]:
    warnings: list[str] = []
    doubts: dict[str | None, list[str]] = {}
    for job, fit in zip(jobs, fits, strict=True):
        warnings += [f"{job.arguments.file}: {warning}" for warning in job.file.warnings]
        warnings += [f"No source stands out from the noise of {job.arguments.file}."] * (not fit.ranks.any())
        doubts.setdefault(fit.advice, []).append(str(job.arguments.file))
    warnings += [
        f"The fit of {', '.join(names)} is not settled. {advice}"
        for advice, names in doubts.items()
        if advice
    ]
    reached = (
        any(bool(getattr(fit, name)) for fit in fits) for name in ("block_cap_reached", "rank_cap_reached")
    )
    return warnings + cap_warnings(arguments, *reached)


def _write_arrays(job: Job, fit: jaxbtd.Fit, model: Factors, number: int) -> list[str]:
    for extension in {"npz", job.arguments.format}:
        write_model(job.folder / f"model_{number}.{extension}", *model)
    paths = {name: job.folder / f"{name}_{number}.npy" for name in _tensor_names(job)}
    for name, path in paths.items():
        values, estimate = job.arrays()[0], estimate_slices(*model[:3])
        tensor: Any = {"estimate": estimate, "outliers": fit.outliers}.get(name)
        with atomic_write(path) as stream:
            np.save(stream, np.where(np.isnan(values), estimate, values) if name == "filled" else tensor)
    return write_matlab_copies(job.arguments, job.folder, paths.values())


def _figures(job: Job, fit: jaxbtd.Fit, sources: np.ndarray) -> dict[str, Any]:
    file = job.file
    return {
        "input": str(job.arguments.file),
        "variable": file.variable,
        "axis": file.axis,
        "shape": file.shape,
        "dtype": file.dtype.name,
        "missing": int(job.missing.sum()),
        "outliers": None if fit.outliers is None else int(np.count_nonzero(fit.outliers)),
        "ranks": fit.ranks[sources].tolist(),
        "energy_share": fit.energy_share[sources].tolist(),
        "relative_error": float(fit.relative_error),
        "noise": float(fit.noise),
        "settled": bool(fit.settled),
        "advice": fit.advice,
    }


def _name(path: str | Path, variable: str | None) -> str:
    name = Path(path).name or str(path)
    return f"{variable} in {name}" if variable else name


def _pictures(jobs: Sequence[Job], models: Sequence[Factors]) -> list[Picture]:
    from jaxbtd._pictures.coupled import coupled_picture

    names = [_name(job.arguments.file, job.file.variable) for job in jobs]
    return [coupled_picture(models, names, [labels_of(job.file) for job in jobs])]


def _report(summary: dict[str, Any], pictures: Sequence[Picture]) -> Report:
    sets = summary["data_sets"]
    names, ranks = [_name(each["input"], each["variable"]) for each in sets], np.array(summary["ranks"])

    def cell(each: dict[str, Any], source: int) -> str:
        rank, share = each["ranks"][source], each["energy_share"][source]
        return f"rank {rank}, {share:.1%} of the energy" if rank else "absent"

    where = [(source, *(cell(each, source) for each in sets)) for source in range(summary["sources"])]
    header = "Number", "Input", "Shape", "Axis of samples", "Missing", "Relative error", "Noise"
    rows = [
        (
            n,
            each["input"],
            _shape(each),
            each["axis"],
            f"{each['missing']:,}",
            *(f"{each[x]:.3g}" for x in ("relative_error", "noise")),
        )
        for n, each in enumerate(sets)
    ]
    options = " ".join(filter(None, (flag_text(*option) for option in summary["options"].items())))
    return Report(
        title=", ".join(names),
        subtitle=f"jaxbtd decompose on {len(sets)} files of {counted(sets[0]['shape'][2], 'sample')}",
        headline={
            "Sources": str(summary["sources"]),
            "Shared": str(int(((ranks > 0).sum(0) > 1).sum())),
            "Settled": "yes" if summary["settled"] else "no",
        },
        warnings=summary["warnings"],
        pictures=pictures,
        tables=[
            Table("Which source is in which data set", ("Source", *names), where, wide=True),
            Table("Data sets", header, rows, wide=True),
            Table("Run", (), [("Options", options), ("Time", f"{summary['seconds']:.1f} s")]),
        ],
    )


def _shape(figures: dict[str, Any]) -> str:
    rows, cols, samples = figures["shape"]
    return " x ".join(map(str, (rows, samples) if cols == 1 else (rows, cols, samples)))


def _print(arguments: Namespace, summary: dict[str, Any]) -> None:
    lines = [f"{'Sources':17}{summary['sources']}"]
    for number, each in enumerate(summary["data_sets"]):
        ranks = ", ".join(map(str, each["ranks"])) or "none"
        figures = f"{_shape(each)}; ranks {ranks}; relative error {each['relative_error']:.3g}"
        lines.append(f"{f'Data set {number}':17}{each['input']}: {figures}")
    lines.append(f"{'Report':17}{arguments.out / 'report.html'}")
    say(arguments, *lines, *(f"warning: {warning}" for warning in summary["warnings"]))
