"""A NIfTI file with the header of another."""

from pathlib import Path

import numpy as np

from jaxbtd.io._errors import import_extra
from jaxbtd.io._formats._nifti import full_header
from jaxbtd.io._writers._result import Result


def write(path: Path, result: Result) -> list[str]:
    """In the source's version, or in version 1 for Analyze, and always as one file."""
    nibabel = import_extra("nibabel", "nifti", f"writing {path.name}")
    old = full_header(result.source.path)
    kind = nibabel.Nifti2Image if isinstance(old, nibabel.Nifti2Header) else nibabel.Nifti1Image
    is_nifti = isinstance(old, nibabel.Nifti1Header)
    image = kind(result.values, None if is_nifti else old.get_best_affine(), old, dtype=result.values.dtype)
    header = image.header
    header.set_data_offset(0)
    if result.steps:
        # From the new indices to the old: a voxel's centre moves as it grows from its corner.
        steps = np.array([result.steps.get(axis, 1) for axis in range(3)])
        to_old = nibabel.affines.from_matvec(np.diag(steps), (steps - 1) / 2)
        forms = [header.get_qform(coded=True), header.get_sform(coded=True)]
        forms = [(None if affine is None else affine @ to_old, code) for affine, code in forms]
        if result.grid and result.grid.format == "nifti":
            other, kept = (
                full_header(result.grid.path).get_best_affine(),
                [n for n in range(3) if n not in result.steps],
            )
            forms = [
                (affine if affine is None else _merged(other, affine, kept), code) for affine, code in forms
            ]
        header["pixdim"][1:4] *= steps
        header.set_qform(*forms[0])
        header.set_sform(*forms[1])
        image = kind(result.values, None, header)
    image.to_filename(path)
    return []


def _merged(other: np.ndarray, own: np.ndarray, kept: list[int]) -> np.ndarray:
    """The other file's affine, but for the axes whose entries are still the source's."""
    merged = other.copy()
    merged[:, kept] = own[:, kept]
    return merged
