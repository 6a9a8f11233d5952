"""Writes an (I, J, K) cube in every supported format, each time with that format's own library."""

from fractions import Fraction
from functools import partial

import av
import h5py
import hdf5storage
import imageio.v3 as imageio
import nibabel
import numpy as np
import scipy.io
import tifffile
import xarray
from spectral.io import envi


def _npy(path, cube, order):
    np.save(path, np.asarray(cube, order=order))


def _hdf5(path, cube, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/cube", data=cube, **options)
        file["scan/bands"] = np.arange(cube.shape[2])


def _netcdf(path, cube, **options):
    xarray.Dataset({"cube": (("y", "x", "band"), cube)}).to_netcdf(path, **options)


def _envi(path, cube, **options):
    envi.save_image(str(path), cube, **options)


def _nifti(path, cube, kind=nibabel.Nifti1Image):
    nibabel.save(kind(cube, np.eye(4)), path)


def _tiff(path, cube, **options):
    tifffile.imwrite(path, np.moveaxis(cube, 2, 0), photometric="minisblack", **options)


def _tiff_page_by_page(path, cube):
    with tifffile.TiffWriter(path) as tiff:
        for page in np.moveaxis(cube, 2, 0):
            tiff.write(page)


def _frames(path, cube, extension, write):
    path.mkdir()
    for k in range(cube.shape[2]):
        write(path / f"frame{k}.{extension}", cube[:, :, k])


WRITERS = {
    "c-order.npy": partial(_npy, order="C"),
    "f-order.npy": partial(_npy, order="F"),
    "plain.npz": lambda path, cube: np.savez(path, cube=cube, bands=np.arange(cube.shape[2])),
    "packed.npz": lambda path, cube: np.savez_compressed(path, cube),
    "v5.mat": lambda path, cube: scipy.io.savemat(path, {"cube": cube, "note": "text"}),
    "v7.mat": lambda path, cube: scipy.io.savemat(path, {"scan": {"cube": cube}}, do_compression=True),
    "v73.mat": lambda path, cube: hdf5storage.savemat(str(path), {"cube": cube, "note": "text"}),
    "plain.h5": _hdf5,
    "packed.hdf5": partial(_hdf5, compression="gzip"),
    **{
        f"{interleave}{order}.hdr": partial(_envi, interleave=interleave, byteorder=order)
        for interleave in ("bsq", "bil", "bip")
        for order in (0, 1)
    },
    "four.nc": partial(_netcdf, auto_complex=True),
    "one.nii": _nifti,
    "two.nii": partial(_nifti, kind=nibabel.Nifti2Image),
    "packed.nii.gz": _nifti,
    "plain.tif": _tiff,
    "big-endian.tif": partial(_tiff, byteorder=">"),
    "packed.tiff": partial(_tiff, compression="zlib"),
    "bare.tif": partial(_tiff, metadata=None),
    "pages.tif": _tiff_page_by_page,
    "bands.tif": partial(tifffile.imwrite, photometric="minisblack", planarconfig="contig"),
    "npy-frames": partial(_frames, extension="npy", write=np.save),
    "tif-frames": partial(_frames, extension="TIF", write=tifffile.imwrite),
    "png-frames": partial(_frames, extension="png", write=imageio.imwrite),
}


def write_cube(folder, name, cube):
    """Write the cube under one of the names in WRITERS, and return its path."""
    WRITERS[name](folder / name, cube)
    return folder / name


def side_by_side(frames):
    """(T, H, W, C) frames as the (H, C W, T) tensor that they are read as."""
    return np.stack([np.hstack(np.moveaxis(np.asarray(frame), 2, 0)) for frame in frames], 2)


def write_video(path, frames, codec="libx264", pixels="yuv420p", index_first=True, steps=None, **options):
    """Encode grey, RGB or RGBA frames with a keyframe in every twelve, and return the path.

    `steps` are the milliseconds for which each frame is shown.
    """
    flags = {"movflags": "faststart"} if index_first and path.suffix in (".mp4", ".mov") else {}
    flags |= {"live": "1"} if path.stem == "live" else {}  # as a recorder writes it, with no lengths
    with av.open(str(path), "w", options=flags) as container:
        stream = container.add_stream(codec, 25, options={"g": "12", **options})
        coder = stream.codec_context
        coder.height, coder.width, coder.pix_fmt = *frames.shape[1:3], pixels
        if steps:
            coder.time_base, stamps = Fraction(1, 1000), np.cumsum([0, *steps]).tolist()
        grey = "gray" if frames.dtype == np.uint8 else pixels
        given = {(): grey, (3,): "rgb24", (4,): "rgba"}[frames.shape[3:]]
        images = [av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), given) for frame in frames]
        for number, image in enumerate(images if steps else ()):
            image.pts, image.time_base = stamps[number], coder.time_base
        for packet in (packet for image in (*images, None) for packet in stream.encode(image)):
            if steps:
                packet.duration = steps[stamps.index(packet.pts)]
            container.mux(packet)
    return path
