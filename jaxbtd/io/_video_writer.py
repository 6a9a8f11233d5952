"""Frames to an MP4 file that browsers and players open."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxbtd.io._errors import import_extra, writing

_TICK = Fraction(1, 60_000)  # it divides the usual rates' steps, and MPEG-4 allows little finer


def encoder() -> ModuleType:
    """PyAV, or an ImportError that says how to get it."""
    return import_extra("av", "video", "writing a video")


def write_video(path: Path, frames: Iterable[np.ndarray], times: np.ndarray) -> None:
    """Encode n uint8 frames of (H, W, 3) or (H, W), each shown from one of n + 1 `times` to the next.

    Times are in seconds. An odd side gains a black line, as the codec demands.
    """
    av = encoder()
    codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
    numbers = np.arange(len(times))
    # Each frame needs a tick of its own.
    stamps = np.maximum.accumulate(np.round(times / float(_TICK)).astype(int) - numbers) + numbers
    durations = dict(zip(stamps[:-1].tolist(), np.diff(stamps).tolist(), strict=True))
    rate = (len(durations) / (int(stamps[-1] - stamps[0]) * _TICK)).limit_denominator(1001) or Fraction(1)

    with writing(path), av.open(str(path.absolute()), "w", options={"movflags": "faststart"}) as container:
        # With reordered frames, MP4 would misstate the length of a film whose rate varies.
        stream = container.add_stream(codec, rate, options={"preset": "veryfast", "crf": "18", "bf": "0"})
        coder = stream.codec_context
        coder.time_base = _TICK

        def encode(image: Any) -> None:
            for packet in stream.encode(image):
                packet.duration = durations[packet.pts]
                container.mux(packet)

        for number, frame in enumerate(frames):
            even = np.pad(frame, [(0, size % 2 * (axis < 2)) for axis, size in enumerate(frame.shape)])
            if not number:
                coder.height, coder.width, coder.pix_fmt = *even.shape[:2], "yuv420p"
            image = av.VideoFrame.from_ndarray(even, "rgb24" if frame.ndim == 3 else "gray")
            image.pts, image.time_base = int(stamps[number]), _TICK
            encode(image)
        encode(None)
