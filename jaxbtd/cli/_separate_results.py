"""What `jaxbtd separate` says about its sources: the summary, the report and the lines on the terminal."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxbtd._pictures.report import Picture, Report, Table, render
from jaxbtd._signals.separate import Separated
from jaxbtd._version import __version__
from jaxbtd.cli._console import counted, flag_text, listed, say
from jaxbtd.cli._results import SUMMARY_VERSION
from jaxbtd.io._archives import write_file
from jaxbtd.io._recordings._recording import Recording

PICTURE = "sources.png"
_OPTIONS = ("channels", "rate", "var", "axis", "max_sources", "double")
_MOST_COLUMNS = 10
_NOTHING = "No source stands out of the noise, so no file of sources was written."
_EXPONENTIAL = "The recording is a few damped exponentials and noise. The sources are free of that noise."
_BROADBAND = (
    "The recording is not a few exponentials, so it was split into independent components. They keep the "
    "sensors' noise, and a rank counts the poles that hold 90% of a source's Hankel matrix."
)


def summarize(
    arguments: Namespace, recording: Recording, found: Separated, written: str | None, seconds: float
) -> dict[str, Any]:
    """The entries of summary.json."""
    ranks, warnings = found.ranks.tolist(), list(recording.warnings)
    if len(ranks) == arguments.max_sources:
        warnings.append(
            f"The cap of {counted(len(ranks), 'source')} was reached. Raise --max-sources for more."
        )
    if len(set(recording.units) - {""}) > 1:
        warnings.append("The channels have different units, and the mixing is in each one's own.")

    def by_source(table: Any) -> list[list[float | None]]:
        rows = (row[:rank] for row, rank in zip(table.tolist(), ranks, strict=True))
        return [[value if np.isfinite(value) else None for value in row] for row in rows]

    return {
        "format_version": SUMMARY_VERSION,
        "jaxbtd": __version__,
        "command": arguments.command,
        "input": str(arguments.file),
        "shape": recording.values.shape,
        "rate": recording.rate,
        "channels": recording.names,
        "units": recording.units,
        "missing": int(np.isnan(recording.values).sum()),
        "exponential": found.exponential,
        "ranks": ranks,
        "frequencies": by_source(found.frequencies),
        "decay_times": by_source(found.decay_times),
        "relative_error": float(found.relative_error),
        "reason": _NOTHING if not ranks else _EXPONENTIAL if found.exponential else _BROADBAND,
        "sources_file": written,
        "warnings": warnings,
        "options": {name: getattr(arguments, name) for name in _OPTIONS},
        "seconds": round(seconds, 3),
    }


def write_report(
    folder: Path, summary: dict[str, Any], recording: Recording, found: Separated, plots: bool
) -> None:
    """Write summary.json, the picture and report.html."""
    entries = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in summary.items())
    write_file(folder / "summary.json", f"{{\n{entries}\n}}\n".encode())
    pictures = []
    if plots and summary["ranks"]:
        from jaxbtd._pictures.sources import sources_figure
        from jaxbtd._pictures.style import to_png

        png = to_png(sources_figure(found, recording.names, recording.common_unit))
        caption = "Each source's waveform, its spectrum, and how strongly each sensor picks it up."
        caption += " Triangles mark the poles." * found.exponential
        caption += " Imaginary parts are grey." * np.iscomplexobj(found.sources)
        pictures.append(Picture(PICTURE, "Sources", caption, png))
        write_file(folder / PICTURE, png)
    options = " ".join(filter(None, (flag_text(*option) for option in summary["options"].items())))
    run = [
        ("Input", summary["input"]),
        ("Options", options or "none"),
        ("Time", f"{summary['seconds']:.1f} s"),
    ]
    report = Report(
        title=Path(summary["input"]).name,
        subtitle=f"jaxbtd separate on {_in_words(summary)}",
        headline=_headline(summary),
        warnings=summary["warnings"],
        pictures=pictures,
        tables=[_poles(found), *_mixing(found, recording), Table("Run", (), run)],
        notes=[summary["reason"]],
    )
    write_file(folder / "report.html", render(report))


def print_summary(arguments: Namespace, summary: dict[str, Any]) -> None:
    """The headline of the report, on the terminal."""
    files = {"Waveforms": summary["sources_file"], "Report": "report.html"}
    rows = {"Recording": _in_words(summary)} | _headline(summary)
    rows |= {name: str(arguments.out / file) for name, file in files.items() if file}
    warnings = (f"warning: {warning}" for warning in summary["warnings"])
    say(arguments, *(f"{name:17}{value}" for name, value in rows.items()), summary["reason"], *warnings)


def _in_words(summary: dict[str, Any]) -> str:
    samples, sensors = summary["shape"]
    rate = f" at {summary['rate']:g} Hz" if summary["rate"] else ""
    return f"{counted(samples, 'sample')} of {counted(sensors, 'sensor')}{rate}"


def _headline(summary: dict[str, Any]) -> dict[str, str]:
    headline = {
        "Sources": str(len(summary["ranks"])),
        "Ranks": listed(summary["ranks"]) or "none",
        "Relative error": f"{summary['relative_error']:.3g}",
    }
    if missing := summary["missing"]:
        headline["Missing samples"] = f"{missing:,} ({100 * missing / np.prod(summary['shape']):.3g}%)"
    return headline


def _poles(found: Separated) -> Table:
    """Of a conjugate pair only one. Those of a broadband source are too rough to list."""
    time, frequency = ("s", "Hz") if found.rate else ("samples", "cycles a sample")
    rows = []
    for source, rank in enumerate(found.ranks if found.exponential else ()):
        for cycles, decay in zip(found.frequencies[source, :rank], found.decay_times[source], strict=False):
            if cycles >= 0 or np.iscomplexobj(found.sources):
                steady = abs(decay) > 20 * len(found.sources) / (found.rate or 1)
                fading = "steady" if steady else f"{decay:.4g}" + " (grows)" * bool(decay < 0)
                rows.append((source, f"{cycles:.7g}", fading))
    return Table("Poles", ("Source", f"Frequency ({frequency})", f"Decay time ({time})"), rows)


def _mixing(found: Separated, recording: Recording) -> list[Table]:
    shown = np.asarray(found.mixing)[:, :_MOST_COLUMNS]
    header = ("Sensor", *(f"Source {number}" for number in range(shown.shape[1])))
    rows = [
        (name, *(f"{value:.3f}" for value in row)) for name, row in zip(recording.names, shown, strict=True)
    ]
    title = "Mixing" + f" of the {_MOST_COLUMNS} strongest sources" * (len(found.ranks) > _MOST_COLUMNS)
    return [Table(title, header, rows, wide=shown.shape[1] > 3)] * bool(shown.size)
