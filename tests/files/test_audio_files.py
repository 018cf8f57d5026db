import os
import subprocess

import numpy as np
import pytest
import soundfile

from tests.support import need_program
from transports.errors import TransportError
from transports.files import writer as writers
from transports.files.paths import refuse_to_overwrite
from transports.files.reader import AudioReader
from transports.files.writer import AudioWriter

NOISE = np.random.default_rng(0).uniform(-1, 1, (20_000, 2))


def write(path, audio, subtype=None, rate=48_000):
    with AudioWriter(path, rate, audio.shape[1], subtype) as writer:
        writer.write(audio)
    return writer


def read(path):
    with AudioReader(path) as reader:
        return reader.read(reader.samples + 1)


@pytest.mark.parametrize(
    ("name", "subtype", "bits"),
    [
        ("a.wav", "PCM_U8", 8),
        ("a.aiff", "PCM_S8", 8),
        ("a.wav", "PCM_16", 16),
        ("a.flac", "PCM_24", 24),
        ("a.WAV", "PCM_32", 32),
        ("a.caf", "FLOAT", 24),
        ("a.w64", "DOUBLE", 50),
    ],
)
def test_every_step_of_a_subtype_comes_back(tmp_path, name, subtype, bits):
    scale = 2.0 ** (bits - 1)
    audio = np.floor(NOISE * scale) / scale
    audio[0] = -1, 1 - 1 / scale
    assert write(tmp_path / name, audio, subtype).subtype == subtype
    np.testing.assert_array_equal(read(tmp_path / name), audio)


@pytest.mark.parametrize("subtype", ["ULAW", "ALAW"])
def test_g711_levels_come_back(tmp_path, subtype):
    write(tmp_path / "a.wav", np.linspace(-1, 1, 65_537)[:, None], subtype)
    levels = read(tmp_path / "a.wav")
    assert len(np.unique(levels)) >= 255
    write(tmp_path / "b.wav", levels, subtype)
    np.testing.assert_array_equal(read(tmp_path / "b.wav"), levels)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "ULAW", "ALAW"])
def test_loud_samples_clip_and_nan_is_quiet(tmp_path, subtype):
    write(tmp_path / "a.wav", np.array([[1.0], [3], [-1], [-np.inf], [np.nan]]), subtype)
    np.testing.assert_allclose(read(tmp_path / "a.wav")[:, 0], [1, 1, -1, -1, 0], atol=0.03)


def test_int16_is_scaled_into_a_float_file(tmp_path):
    write(tmp_path / "a.wav", np.array([[-32768], [16384]], np.int16), "FLOAT")
    assert read(tmp_path / "a.wav")[:, 0].tolist() == [-1, 0.5]


@pytest.mark.parametrize(
    ("name", "wish", "used"),
    [
        ("a.flac", "FLOAT", "PCM_24"),
        ("a.flac", "PCM_U8", "PCM_S8"),
        ("a.flac", "ULAW", "PCM_16"),
        ("a.wav", "MPEG_LAYER_III", "FLOAT"),
        ("a.wav", "IMA_ADPCM", "PCM_16"),
        ("a.ogg", "PCM_16", "VORBIS"),
    ],
)
def test_the_nearest_subtype_stands_in(tmp_path, name, wish, used):
    write(tmp_path / name, NOISE / 2, wish)
    assert soundfile.info(tmp_path / name).subtype == used


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.mp3", "a.ogg", "a.opus"])
def test_blocks_and_rewinds_give_the_samples_of_one_read(tmp_path, name):
    write(tmp_path / name, NOISE / 2)
    whole = read(tmp_path / name)
    with AudioReader(tmp_path / name) as reader:
        assert (reader.samples, reader.channels, reader.truncated) == (len(NOISE), 2, False)
        np.testing.assert_array_equal(np.concatenate([reader.read(777) for _ in range(27)]), whole)
        for samples in (9_000, 100, len(whole)):
            reader.rewind()
            np.testing.assert_array_equal(reader.read(samples), whole[:samples])


@pytest.mark.parametrize("words", ["-q:a 2 -write_xing 0 -f mp3", "-f flac", "-f wav"])
def test_a_file_with_no_declared_length_is_read_to_its_end(tmp_path, words):
    # A loud start makes an MP3's first frames large, and a guess from them far too short.
    write(tmp_path / "in.wav", np.concatenate([NOISE, np.zeros((76_000, 2))]) / 2)
    command = [
        need_program("ffmpeg"),
        "-v",
        "error",
        "-i",
        tmp_path / "in.wav",
        *words.split(),
        "-",
    ]
    (tmp_path / "out").write_bytes(subprocess.run(command, capture_output=True, check=True).stdout)
    assert 96_000 <= len(read(tmp_path / "out")) < 99_000
    with AudioReader(tmp_path / "out") as reader:
        assert not reader.truncated


@pytest.mark.parametrize("name", ["a.wav", "a.aiff", "a.au", "a.mp3", "a.ogg"])
def test_a_cut_file_says_so(tmp_path, name):
    path = tmp_path / name
    write(path, np.tile(NOISE, (5, 1)) / 2)
    os.truncate(path, path.stat().st_size * 2 // 3)
    with AudioReader(path) as reader:
        assert reader.truncated
        assert 0 < reader.samples < 100_000


def test_unusable_files_are_refused_by_cause(tmp_path):
    (tmp_path / "nothing.wav").touch()
    (tmp_path / "words.wav").write_text("These are words and not samples.")
    (tmp_path / "bare.raw").write_bytes(bytes(100))
    write(tmp_path / "header.wav", NOISE[:0])
    write(tmp_path / "cut.flac", NOISE)
    os.truncate(tmp_path / "cut.flac", 40_000)
    causes = {
        "absent.wav": "does not exist",
        ".": "is a folder",
        "nothing.wav": "no bytes",
        "words.wav": "cannot read .* as audio",
        "bare.raw": "no header",
        "header.wav": "no samples",
        "cut.flac": "damaged",
    }
    for name, cause in causes.items():
        with pytest.raises(TransportError, match=cause):
            read(tmp_path / name)


def test_a_refused_or_abandoned_output_leaves_nothing(tmp_path, monkeypatch):
    with pytest.raises(TransportError, match="audio type"):
        write(tmp_path / "a.txt", NOISE)
    with pytest.raises(TransportError, match="96000 Hz"):
        write(tmp_path / "a.mp3", NOISE, rate=96_000)
    with pytest.raises(KeyboardInterrupt), AudioWriter(tmp_path / "a.wav", 8000, 2) as writer:
        writer.write(NOISE)
        raise KeyboardInterrupt
    monkeypatch.setattr(writers, "SMALL_FORMAT_BYTES", 1000)
    with pytest.raises(TransportError, match="4 GB"):
        write(tmp_path / "a.wav", NOISE)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.ogg", "a.mp3"])
@pytest.mark.parametrize("room", [0.3, 0.999])
def test_a_full_disk_keeps_the_good_file(tmp_path, name, room):
    resource = pytest.importorskip("resource")
    path = tmp_path / name
    write(path, NOISE)
    good = path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(len(good) * room), limits[1]))
    try:
        with pytest.raises(TransportError, match="make room"):
            write(path, NOISE)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == good
    assert os.listdir(tmp_path) == [name]


def test_an_input_is_known_under_another_name(tmp_path):
    (tmp_path / "in").touch()
    (tmp_path / "soft").symlink_to("in")
    (tmp_path / "hard").hardlink_to(tmp_path / "in")
    refuse_to_overwrite([tmp_path / "in"], [tmp_path / "new"])
    for name in ("in", "soft", "hard"):
        with pytest.raises(TransportError, match="overwrite the input"):
            refuse_to_overwrite([tmp_path / "in"], [tmp_path / name])
