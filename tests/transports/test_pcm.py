import subprocess

import numpy as np
import pytest

from tests.support import need_program
from transports.codecs import pcm
from transports.packet import AudioFormat
from transports.pipe import Unpacker

INTEGERS = [name for name in pcm.SAMPLE_BYTES if not name.startswith("f")]
EVERY_BYTE = bytes(range(256)) * 3 + np.random.default_rng(0).bytes(2400)


@pytest.mark.parametrize("encoding", INTEGERS)
def test_bytes_survive_the_round_trip(encoding):
    assert pcm.encode(pcm.decode(EVERY_BYTE, encoding, 2), encoding) == EVERY_BYTE


@pytest.mark.parametrize("encoding", INTEGERS)
def test_decoding_agrees_with_ffmpeg(encoding):
    name = {"pcmu": "mulaw", "pcma": "alaw"}.get(encoding, encoding)
    command = [need_program("ffmpeg"), "-v", "error", "-f", name, "-i", "-", "-f", "f64le", "-"]
    theirs = subprocess.run(command, input=EVERY_BYTE, capture_output=True, check=True).stdout
    np.testing.assert_array_equal(pcm.decode(EVERY_BYTE, encoding, 1)[:, 0], np.frombuffer(theirs))


@pytest.mark.parametrize(("encoding", "silence"), [("pcmu", b"\xff"), ("pcma", b"\xd5")])
def test_g711_is_quiet_for_zero_and_close_for_every_level(encoding, silence):
    assert pcm.encode(np.zeros(1), encoding) == silence
    levels = np.linspace(-0.98, 0.98, 20_001)
    error = pcm.decode(pcm.encode(levels, encoding), encoding, 1)[:, 0] - levels
    assert (np.abs(error) <= np.abs(levels) / 31 + 9 / 32768).all()


@pytest.mark.parametrize("encoding", INTEGERS)
def test_what_lies_outside_full_scale_clips_and_does_not_wrap(encoding):
    data = pcm.encode(np.array([1.0, 7.0, np.inf, -1.0, -np.inf, np.nan]), encoding)
    assert pcm.decode(data, encoding, 1)[:, 0] == pytest.approx([1, 1, 1, -1, -1, 0], abs=0.021)


def test_headerless_bytes_may_be_cut_anywhere():
    unpacker = Unpacker(AudioFormat(8000, 2, "s24le"))
    parts = [unpacker.feed(EVERY_BYTE[at : at + 7]) for at in range(0, len(EVERY_BYTE), 7)]
    assert b"".join(parts) == EVERY_BYTE and {len(part) for part in parts} == {6, 12}
