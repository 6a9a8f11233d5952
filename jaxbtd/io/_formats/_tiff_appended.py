"""Pages that were added to a TIFF after its metadata had described a stack."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbtd.io._axes import Axis
from jaxbtd.io._stored import Stored, along, whole

OUTGROWN = "invalid shaped series metadata"
"""What tifffile logs if pages without a description follow a stack, and also if the stack lacks pages."""


def holds_its_first_stack(tiff: Any) -> bool:
    """Whether there are as many pages as the first one's description calls for."""
    with suppress(KeyError, TypeError, ValueError):
        first = tiff.pages.first
        return math.prod(json.loads(first.description)["shape"]) <= len(tiff.pages) * first.size
    return False


def follows_one_imagej_page(tiff: Any) -> bool:
    """Whether ImageJ wrote a single page. tifffile would take any others to lie right behind its data."""
    described = tiff.imagej_metadata
    counts = ("images", "channels", "slices", "frames")
    return described is not None and all(described.get(count, 1) == 1 for count in counts)


def undescribed(pages: Sequence[Any], series: Sequence[Any]) -> list[Any]:
    """The pages that belong to no series."""
    if sum(map(len, series)) >= len(pages):
        return []
    described = {page.offset for one in series for page in one if page is not None}
    return [page for page in pages if page.offset not in described]


def page_axes(series: Any) -> list[tuple[str, int]]:
    """The letter and size of each axis along which a series counts its pages, from the fastest."""
    found, pages = [], len(series)
    for letter, size in zip(series.axes, series.shape, strict=True):
        if size > 1 and pages > 1:
            found.append((letter, size))
            pages //= size
    return found[::-1]


def continues(series: Any, pages: Sequence[Any]) -> bool:
    """Whether all pages together make a longer series of the same kind."""
    key = series.keyframe
    if series.is_truncated or series.is_multifile or series.size != len(series) * key.size:
        return False
    step = math.prod(size for _, size in page_axes(series)[:-1])
    return len(pages) % step == 0 and all(
        (page.shape, page.dtype) == (key.shape, key.dtype) for page in pages
    )


def regrouped(pages: Stored, inner: tuple[int, ...], axes: Sequence[Axis]) -> Stored:
    """Pages along the last axis, as the `inner` axes from the fastest, and one that counts their groups."""
    named = replace(pages, axes=(*pages.axes[:-1], *axes))
    if not inner:
        return named
    head, step, last = (*pages.shape[:-1], *inner), math.prod(inner), len(pages.shape) - 1

    def read(axis: int, start: int, stop: int) -> np.ndarray:
        if axis == len(head):
            return pages.read(last, start * step, stop * step).reshape(*head, -1, order="F")
        return whole(pages).reshape(*head, -1, order="F")[along(axis, start, stop)]

    return replace(named, shape=(*head, pages.shape[-1] // step), read=read)
