"""`jaxbtd track`."""

import time
from argparse import Namespace

import jax
import numpy as np

import jaxbtd
from jaxbtd._tracker.state import State
from jaxbtd.cli._console import progress_bar, say
from jaxbtd.cli._folder import CHECKPOINT, FINISHED, RESULTS, ResultFolder, result_folder
from jaxbtd.cli._input import Converted, Survey, check_precision, open_input, solver_dtype, survey
from jaxbtd.cli._journal import Job, Journal, Saved, describe_job
from jaxbtd.cli._needs import tracker_chunk, tracker_memory
from jaxbtd.cli._results import print_summary
from jaxbtd.cli._signals import deferred_stop
from jaxbtd.cli._tensors import check_wanted
from jaxbtd.cli._track_results import write_track_results
from jaxbtd.io import TensorFile
from jaxbtd.io._axes import Labels
from jaxbtd.io._memory import check_memory
from jaxbtd.io._tensor_file import labels_of
from jaxbtd.io._video_writer import encoder


def run(arguments: Namespace) -> None:
    """Track the input from its start or from a checkpoint, and publish the results."""
    started = time.perf_counter()
    check_wanted(arguments.save, arguments.robust)
    file = open_input(arguments)
    if arguments.video:
        _check_video(file, arguments)
    with result_folder(arguments.out, arguments.file) as folder:
        saved = _earlier_run(folder, arguments)
        y, found = _read(file, arguments)
        job = describe_job(arguments, y, found)
        if saved:
            state, journal = saved.resume(job, y, labels_of(file), found)
            say(arguments, f"Resuming at slice {journal.length:,} of {y.length:,}.")
        else:
            state, journal = _warm_up(folder, job, y, labels_of(file), arguments)
        state = _follow(state, journal, job, y, arguments)
        summary = write_track_results(folder, file, found, job, state, journal, arguments, started)
        folder.publish(FINISHED)
    print_summary(arguments, summary)
    if found.failure:
        raise ValueError(f"{found.failure}. The slices before it are saved: mend it and add --resume")


def _check_video(file: TensorFile, arguments: Namespace) -> None:
    if not arguments.robust:
        raise ValueError("--video needs --robust, which finds the moving objects")
    if file.dtype.kind == "c":
        raise ValueError(f"--video needs real data, but {arguments.file} is complex")
    encoder()


def _earlier_run(folder: ResultFolder, arguments: Namespace) -> Saved | None:
    has_checkpoint = (folder.path / CHECKPOINT).exists()
    if arguments.resume and has_checkpoint:
        return Saved(folder.path, arguments)
    if arguments.resume:
        folder.refuse_earlier(RESULTS, "there is no checkpoint, so use --force to replace them")
    elif has_checkpoint and not arguments.force:
        folder.refuse_earlier(RESULTS, "add --resume to carry on or --force to replace them")
    elif not arguments.force:
        folder.refuse_earlier(RESULTS)
    return None


def _read(file: TensorFile, arguments: Namespace) -> tuple[Converted, Survey]:
    dtype = solver_dtype(file.dtype, arguments)
    advice = "lower --warmup, --chunk-size or the caps"
    check_memory(tracker_memory(file, dtype, arguments), f"tracking {arguments.file}", advice)
    with progress_bar(arguments, "reading", file.shape[2], delay=2) as bar:
        found = survey(file, checksums=True, progress=bar)
    if found.failure and len(found.norm) < arguments.warmup:
        raise found.failure
    if found.norm.any():  # the median, because the tracker copes with one huge slice
        check_precision(np.median(found.norm[found.norm > 0]), arguments)
    return Converted(file, dtype, len(found.norm)), found


def _warm_up(
    folder: ResultFolder, job: Job, y: Converted, labels: Labels, arguments: Namespace
) -> tuple[State, Journal]:
    first = y[:, :, : arguments.warmup]
    missing = np.isnan(first) & job.masked
    # The library refuses NaN and Inf here. Zeros make it skip such a slice, as it does a later one.
    usable = np.where((np.isfinite(first) | missing).all((0, 1)), first, 0)
    options = {
        name: job.options[name] for name in ("max_blocks", "max_rank", "forgetting", "nonnegative", "robust")
    }
    # The journal starts out of sight, so a run that is killed leaves a checkpoint or nothing.
    journal = Journal(folder.staging, job, y, labels, {})
    mask = ~missing if job.masked else None
    state, trace = jaxbtd.tracker.start(usable, mask=mask, save=journal.needs, **options)
    journal.append(jax.device_get(trace))
    marks = journal.commit(state)
    folder.publish(RESULTS)
    return state, Journal(folder.path, job, y, labels, marks)


def _follow(state: State, journal: Journal, job: Job, y: Converted, arguments: Namespace) -> State:
    chunks = jaxbtd.stream(
        state,
        y,
        start=journal.length,
        chunk_size=tracker_chunk(y.shape, arguments),
        nan_is_missing=job.masked,
        save=journal.needs,
    )
    with deferred_stop() as stop, progress_bar(arguments, "tracking", y.length, journal.length) as bar:
        committed = time.monotonic()
        for state, trace in chunks:
            journal.append(trace)
            bar.set_postfix_str(f"ranks {trace.ranks[-1][trace.ranks[-1] > 0].tolist()}", refresh=False)
            bar.update(len(trace.c))
            if stop.is_set():
                break
            if time.monotonic() - committed >= arguments.checkpoint_every:
                journal.commit(state)
                committed = time.monotonic()
        journal.commit(state)
    if stop.is_set():
        raise KeyboardInterrupt(
            f"stopped after {journal.length:,} of {y.length:,} slices: add --resume to carry on"
        )
    return state
