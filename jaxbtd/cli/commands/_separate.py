"""`jaxbtd separate`."""

import json
import time
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

import jaxbtd
from jaxbtd._signals.separate import Separated
from jaxbtd.cli._folder import RESULTS, result_folder
from jaxbtd.cli._separate_results import PICTURE, print_summary, summarize, write_report
from jaxbtd.cli._stages import shown_stages
from jaxbtd.io._archives import write_arrays
from jaxbtd.io._memory import check_memory
from jaxbtd.io._recordings import open_recording
from jaxbtd.io._recordings._recording import Recording, Request, Writer

_SOURCES, _ARRAYS = "sources", "separated"
_RESULTS = (*RESULTS, PICTURE, f"{_ARRAYS}.npz", f"{_ARRAYS}.mat")
_BYTES_AN_ENTRY = 200


def run(arguments: Namespace) -> None:
    """Separate the recording, and publish its sources in the format that it came in."""
    started, path = time.perf_counter(), arguments.file
    recording, writer = open_recording(
        path, Request(arguments.channels, arguments.rate, arguments.var, arguments.axis)
    )
    advice = "choose fewer --channels, or cut the recording"
    check_memory(_BYTES_AN_ENTRY * recording.values.size, f"jaxbtd separate on {path}", advice)
    out = arguments.out = arguments.out or Path(f"{path.stem}-{_SOURCES}")
    earlier = [file.name for file in out.glob(f"{_SOURCES}.*")]
    if any((out / name).exists() and (out / name).samefile(path) for name in (*earlier, *_RESULTS)):
        raise ValueError(f"results in {out} would be mixed up with the input {path}: use another --out")
    with result_folder(out, path) as folder:
        if not arguments.force:
            folder.refuse_earlier([*_RESULTS, *earlier])
        found = _separate(recording, arguments)
        written = _write_sources(folder.staging, found, recording, writer)
        arrays = {name: value for name, value in found._asdict().items() if value is not None}
        for extension in {"npz", arguments.format}:
            write_arrays(
                folder.staging / f"{_ARRAYS}.{extension}", arrays | {"names": np.array(recording.names)}
            )
        summary = summarize(arguments, recording, found, written, time.perf_counter() - started)
        write_report(folder.staging, summary, recording, found, plots=not arguments.no_plots)
        folder.publish([*_RESULTS, *(name for name in earlier if name == _written_before(out))])
    print_summary(arguments, summary)


def _separate(recording: Recording, arguments: Namespace) -> Separated:
    values = recording.values
    # In double precision, so that --double alone decides, and a large offset costs no digits.
    values = values.astype(np.result_type(values, float), copy=False)
    try:
        with shown_stages(arguments):
            found = jaxbtd.separate(values, rate=recording.rate, max_sources=arguments.max_sources)
    except ValueError as error:
        advice = {"turn on jax_enable_x64": "add --double", "pass x.T": "are the samples in its rows?"}
        cause = str(error).replace("x ", "the recording ", 1)
        for call, flag in advice.items():
            cause = cause.replace(call, flag)
        raise ValueError(f"{arguments.file}: {cause}") from error
    return jax.device_get(found)._replace(exponential=found.exponential, rate=found.rate)


def _write_sources(folder: Path, found: Separated, recording: Recording, writer: Writer) -> str | None:
    """The file's name. Most formats cannot hold no signal at all."""
    if not (count := len(found.ranks)):
        return None
    names, units = tuple(f"source {number}" for number in range(count)), (recording.common_unit,) * count
    return writer(folder / _SOURCES, Recording(np.asarray(found.sources), found.rate, names, units, ())).name


def _written_before(out: Path) -> str | None:
    """The sources of an earlier run. Another file with such a name is the user's own."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return json.loads((out / "summary.json").read_bytes())["sources_file"]
    return None
