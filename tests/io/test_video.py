"""Video files: every frame once and in its place, also when the file is cut short."""

import os

import av
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxbtd.io import _video_writer, open_tensor, read_tensor
from jaxbtd.io._formats import _video
from jaxbtd.io._tensor_file import labels_of
from tests.formats import side_by_side, write_video

SCENE = np.random.default_rng(0).integers(0, 255, (8, 50, 3), np.uint8).repeat(4, 0).repeat(4, 1)
FRAMES = np.stack([SCENE[:, k : k + 48] for k in range(90)])
GREY = FRAMES[:5, :, :, 0]
OPEN_GROUPS = {"x264-params": "open-gop=1:b-adapt=0"}
KINDS = [
    ("y.mp4", "libx264", {}),
    ("y.mp4", "libx264", OPEN_GROUPS),
    ("y.mov", "mpeg4", {"bf": "2"}),
    ("y.mkv", "libx264", OPEN_GROUPS),
    ("live.mkv", "libx264", {}),
    ("y.avi", "libx264", {}),
    ("y.avi", "mjpeg", {"pixels": "yuvj420p"}),
    ("y.avi", "mpeg4", {}),
    ("y.avi", "mpeg4", {"bf": "2"}),
    ("y.webm", "libvpx-vp9", {}),
]


def played(path):
    with av.open(str(path)) as container:
        return side_by_side([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])


@pytest.mark.parametrize(("name", "codec", "options"), KINDS)
def test_reads_in_any_order_match_playing_it_through(tmp_path, monkeypatch, name, codec, options):
    monkeypatch.setattr(_video, "_RECENT_BYTES", 0)
    path = write_video(tmp_path / name, FRAMES, codec, **options)
    file, expected = open_tensor(path), played(path)
    assert (file.shape, file.warnings) == ((32, 144, 90), ())
    for start in np.random.default_rng(0).permutation(90):
        assert_array_equal(file[:, :, start : start + 3], expected[:, :, start : start + 3], strict=True)


@pytest.mark.parametrize(("name", "codec", "options"), KINDS)
def test_a_cut_file_gives_the_frames_before_the_damage(tmp_path, capfd, name, codec, options):
    path = write_video(tmp_path / name, FRAMES, codec, **options)
    expected, size = played(path), path.stat().st_size
    for share in np.linspace(0.85, 0.6, 12):
        os.truncate(path, int(share * size))
        file = open_tensor(path)
        assert 0 < file.shape[2] < 90
        assert "cut short" in file.warnings[0]
        assert_array_equal(file[:, :, :], expected[:, :, : file.shape[2]])
    assert capfd.readouterr().err == ""


def test_a_cut_file_whose_index_was_at_its_end(tmp_path):
    path = write_video(tmp_path / "y.mp4", FRAMES, index_first=False)
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(ValueError, match="cut short and lacks its index"):
        open_tensor(path)


def test_damage_in_the_middle_is_named_and_keeps_the_frames_before_it(tmp_path):
    path = write_video(tmp_path / "y.mp4", FRAMES)
    expected, data = played(path), bytearray(path.read_bytes())
    middle = 2 * len(data) // 3
    data[middle : middle + 1500] = bytes(1500)
    path.write_bytes(data)
    file = open_tensor(path)
    with pytest.raises(ValueError, match=r"y\.mp4 is damaged, so frame [3-7]\d cannot"):
        file[:, :, :]
    assert_array_equal(file[:, :, :30], expected[:, :, :30])


def test_reading_in_order_decodes_each_frame_once(tmp_path, monkeypatch):
    file, opened, plain = open_tensor(write_video(tmp_path / "y.mp4", FRAMES)), [], av.open
    monkeypatch.setattr(av, "open", lambda *given, **options: opened.append(1) or plain(*given, **options))
    for start in np.arange(0, 90, 7).repeat(2):
        file[:, :, start : start + 7]
    assert len(opened) == 1


def test_grey_and_deep_video_keep_their_values(tmp_path):
    deep = 257 * FRAMES[:5, :, :, 0].astype(np.uint16) // 3
    path = write_video(tmp_path / "y.mkv", deep, "ffv1", pixels="gray16le")
    assert_array_equal(read_tensor(path), np.moveaxis(deep, 0, 2), strict=True)


def test_a_rotated_video_is_upright(tmp_path):
    path = write_video(tmp_path / "y.mp4", FRAMES[:5])
    frame, data = read_tensor(path, grey=True)[:, :, 0], bytearray(path.read_bytes())
    matrix = data.index(b"tkhd") + 44  # a phone held upright asks for a quarter turn clockwise
    data[matrix : matrix + 20] = np.array([0, 1 << 16, 0, -1 << 16, 0], ">i4").tobytes()
    path.write_bytes(data)
    assert_array_equal(read_tensor(path, grey=True)[:, :, 0], np.rot90(frame, -1))


def test_a_title_that_is_not_utf8_is_no_damage(tmp_path):
    path = write_video(tmp_path / "y.mp4", FRAMES)
    expected = played(path)
    assert b"VideoHandler" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"VideoHandler", "VidéoHandler".encode("latin-1")))
    assert_array_equal(open_tensor(path)[:, :, :], expected)


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_every_display_matrix_is_obeyed(tmp_path, swap, signs):
    path = write_video(tmp_path / "y.mov", GREY[:2, :4, :6], "png", pixels="gray")
    (a, b), (c, d) = np.diag(signs)[::-1] if swap else np.diag(signs)
    data = bytearray(path.read_bytes())
    matrix = data.index(b"tkhd") + 44
    data[matrix : matrix + 20] = (np.array([a, b, 0, c, d]) << 16).astype(">i4").tobytes()
    path.write_bytes(data)
    y, x = np.indices((4, 6))
    rows, columns = b * x + d * y, a * x + c * y
    shown = read_tensor(path)[rows - rows.min(), columns - columns.min()]
    assert_array_equal(shown, np.moveaxis(GREY[:2, :4, :6], 0, 2))


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "options"),
    [
        *((f"y.{ending}", "libx264", "gray", {"qp": "0"}) for ending in ("mp4", "mkv", "avi")),
        ("y.mov", "png", "ya8", {}),
        ("y.mov", "qtrle", "gray", {}),
    ],
)
def test_grey_video_is_read_as_grey(tmp_path, name, codec, pixels, options):
    file = open_tensor(write_video(tmp_path / name, GREY, codec, pixels, **options))
    assert_array_equal(file[:, :, :], np.moveaxis(GREY, 0, 2), strict=True)
    assert not file.warnings


def test_deep_grey_h264_reads_like_other_deep_grey_and_a_colour_stream_stays_colour(tmp_path):
    h264 = write_video(tmp_path / "y.mp4", GREY, "libx264", "gray10le", qp="0")
    ffv1 = write_video(tmp_path / "y.mkv", GREY, "ffv1", "gray10le")
    assert_allclose(read_tensor(h264), read_tensor(ffv1).astype(int), atol=64)
    assert open_tensor(write_video(tmp_path / "colour.mp4", GREY)).shape == (32, 144, 5)


@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [("y.mov", "png", "rgba"), ("y.mkv", "ffv1", "yuva444p"), ("y.webm", "libvpx-vp9", "yuva420p")],
)
def test_transparency_in_any_frame_gets_a_warning(tmp_path, name, codec, pixels):
    frames = np.concatenate([FRAMES[:5], np.full((5, 32, 48, 1), 255, np.uint8)], 3)
    if codec != "libvpx-vp9":
        assert not open_tensor(write_video(tmp_path / name, frames, codec, pixels)).warnings
    frames[3, :8, :8, 3] = 0
    (warning,) = open_tensor(write_video(tmp_path / name, frames, codec, pixels)).warnings
    assert "as if they were opaque" in warning


@pytest.mark.parametrize("name", ["y.mp4", "y.mkv"])
@pytest.mark.parametrize("steps", [[40] * 12, [10] * 6 + [200] * 6, [500, 20] * 6])
def test_a_film_is_written_again_with_its_own_times(tmp_path, name, steps):
    times = np.cumsum([0, *steps]) / 1000
    labels = labels_of(open_tensor(write_video(tmp_path / name, FRAMES[:12], steps=steps, bf="0")))
    for count in (12, 7):
        _video_writer.write_video(tmp_path / "again.mp4", FRAMES[:count], labels.frame_times(count))
        with av.open(str(tmp_path / "again.mp4")) as container:
            assert_allclose([frame.time for frame in container.decode(video=0)], times[:count], atol=1e-4)
            assert container.duration / 1e6 == pytest.approx(times[count], abs=2e-3)
