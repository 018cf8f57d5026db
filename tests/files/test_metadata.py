"""What a file holds beside its samples, and the order of its channels, with ffmpeg as the peer."""

import json
import struct
import subprocess
import wave

import numpy as np
import pytest
import soundfile

from plc.cli.main import main
from tests.support import need_program
from transports.errors import TransportError
from transports.files import metadata
from transports.files.reader import AudioReader
from transports.files.writer import AudioWriter

RATE = 48_000
BEXT = (
    b"bext" + struct.pack("<I", 602) + b"take 7".ljust(338, b"\0") + struct.pack("<Q256x", 172_800)
)
IXML = b"iXML" + struct.pack("<I", 9) + b"<BWFXML/>\0"
CUES = b"cue " + struct.pack("<III I4sIII", 28, 1, 1, 0, b"data", 0, 0, 480)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(metadata, "_MOVE_BYTES", 1000)
    return tmp_path


def tones(channels):
    """Channel c holds (c + 1) * 20 Hz: low, since codecs keep no more of an LFE channel."""
    return 0.2 * np.sin(
        2 * np.pi * 20 * np.outer(np.arange(RATE // 2 + 1), range(1, channels + 1)) / RATE
    )


def ffmpeg(*words):
    subprocess.run([need_program("ffmpeg"), "-v", "error", *words], check=True)


def probe(name):
    words = ["-v", "error", "-show_format", "-show_streams", "-of", "json", name]
    return json.loads(subprocess.check_output([need_program("ffprobe"), *words]))


def broadcast_wave(folder):
    soundfile.write("in.wav", tones(1), RATE, "PCM_24")  # an odd number of bytes
    plain = (folder / "in.wav").read_bytes()
    body = b"WAVE" + BEXT + plain[12:] + IXML + CUES
    (folder / "in.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)


def copy(command, source, target):
    assert main([command, source, target, *["--zeros"] * (command == "inpaint")]) == 0
    np.testing.assert_array_equal(soundfile.read(target)[0], soundfile.read(source)[0])


@pytest.mark.parametrize("command", ["inpaint", "conceal"])
@pytest.mark.parametrize("target", ["out.wav", "out.rf64"])
def test_a_waves_chunks_are_kept_on_their_side_of_the_audio(folder, capsys, command, target):
    broadcast_wave(folder)
    copy(command, "in.wav", target)
    out = (folder / target).read_bytes()
    assert BEXT + b"data" in out and out.endswith(IXML + CUES)
    assert struct.unpack_from("<I", out, 4 if target == "out.wav" else 20) == (len(out) - 8,)
    assert probe(target)["format"]["tags"]["time_reference"] == "172800"
    assert "metadata" not in capsys.readouterr().err


@pytest.mark.parametrize("command", ["inpaint", "conceal"])
def test_a_type_that_cannot_hold_them_says_so(folder, capsys, command):
    broadcast_wave(folder)
    copy(command, "in.wav", "out.flac")
    assert "metadata of in.wav: bext, iXML, cue\n" in capsys.readouterr().err


@pytest.mark.parametrize("options", ["in.wav", "-rf64 always in.wav", "in.flac"])
def test_the_channel_mask_is_kept(options):
    soundfile.write("plain.wav", tones(4), RATE)
    ffmpeg("-i", "plain.wav", "-af", "channelmap=0|1|2|3:3.1", *options.split())
    source = options.split()[-1]
    copy("inpaint", source, f"out-{source}")
    assert probe(f"out-{source}")["streams"][0]["channel_layout"] == "3.1"


def test_a_flacs_tags_and_picture_are_kept(capsys):
    soundfile.write("plain.wav", tones(2), RATE)
    ffmpeg("-f", "lavfi", "-i", "color=red:16x16", "-frames:v", "1", "cover.png")
    tags = ["-metadata", "title=Été", "-metadata", "MOOD=calm", "-disposition:v", "attached_pic"]
    ffmpeg("-i", "plain.wav", "-i", "cover.png", "-c:v", "copy", *tags, "in.flac")
    copy("inpaint", "in.flac", "out.flac")
    found = probe("out.flac")
    assert found["format"]["tags"] == probe("in.flac")["format"]["tags"]
    assert [stream["codec_name"] for stream in found["streams"]] == ["flac", "png"]
    copy("inpaint", "in.flac", "out.wav")
    assert probe("out.wav")["format"]["tags"]["title"] == "Été"
    assert "picture" in capsys.readouterr().err


def test_an_aiffs_chunks_are_kept():
    soundfile.write("plain.wav", tones(2), RATE)
    ffmpeg("-i", "plain.wav", "-metadata", "title=odd", "-write_id3v2", "1", "in.aiff")
    copy("inpaint", "in.aiff", "out.aiff")
    assert probe("out.aiff")["format"]["tags"] == probe("in.aiff")["format"]["tags"]


@pytest.mark.parametrize(("channels", "layout"), [(3, "3.0"), (6, "5.1"), (7, "6.1"), (8, "7.1")])
@pytest.mark.parametrize(("name", "encoder"), [("a.ogg", "libvorbis"), ("a.opus", "libopus")])
def test_ogg_channels_come_and_go_in_waves_order(channels, layout, name, encoder):
    def order(audio):
        return (np.abs(np.fft.rfft(audio, RATE, axis=0)).argmax(axis=0) / 20).round().tolist()

    raw = ["-f", "f64le", "-ar", str(RATE), "-channel_layout", layout]
    tones(channels).tofile("in.raw")
    ffmpeg(
        *raw, "-i", "in.raw", "-c:a", encoder, *["-mapping_family", "1"] * ("opus" in name), name
    )
    with AudioReader(name) as reader:
        assert order(reader.read(RATE)) == order(tones(channels))
    with AudioWriter(name, RATE, channels) as writer:
        writer.write(tones(channels))
    ffmpeg("-i", name, "back.wav")
    assert order(soundfile.read("back.wav")[0]) == order(tones(channels))


def test_a_file_written_in_place_opens_after_a_flush_and_after_a_failure(folder):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    writer = AudioWriter("a.wav", RATE, 1, into=folder / "a.wav")
    writer.write(tones(1)[:100])
    writer.flush()
    with wave.open("a.wav") as file:
        assert file.getnframes() == 100
    resource.setrlimit(resource.RLIMIT_FSIZE, (2044, limits[1]))
    try:
        with pytest.raises(TransportError, match="too large"), writer:
            writer.write(tones(1))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with wave.open("a.wav") as file:
        assert file.getnframes() == 1000


@pytest.mark.parametrize("command", ["inpaint", "conceal"])
def test_a_list_whose_size_covers_the_audios_header_is_dropped(folder, capsys, command):
    soundfile.write("in.wav", tones(1), RATE)
    plain, info = (folder / "in.wav").read_bytes(), b"INFOINAM\6\0\0\0take\0\0"
    body = plain[8:36] + BEXT + b"LIST" + struct.pack("<I", len(info) + 8) + info + plain[36:]
    (folder / "in.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    copy(command, "in.wav", "out.wav")
    assert "LIST (its size is wrong)" in capsys.readouterr().err
    assert BEXT + b"data" in (folder / "out.wav").read_bytes()


@pytest.mark.parametrize(
    ("name", "subtype"), [("a.wav", "ULAW"), ("a.aiff", "FLOAT"), ("a.flac", "PCM_24")]
)
def test_audio_that_does_not_read_back_is_not_put_in_place(folder, monkeypatch, name, subtype):
    def spoil(_, path):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)

    soundfile.write(name, tones(2), RATE, subtype)
    copy("inpaint", name, f"out-{name}")
    earlier = (folder / f"out-{name}").read_bytes()
    monkeypatch.setattr(metadata.Metadata, "add_to", spoil)
    assert main(["inpaint", name, f"out-{name}", "--zeros"]) == 1
    assert (folder / f"out-{name}").read_bytes() == earlier
    assert len(list(folder.iterdir())) == 2


def test_an_odd_number_of_bytes_in_an_aiff_is_no_fault():
    soundfile.write("in.wav", tones(1), RATE, "ULAW")
    assert main(["inpaint", "in.wav", "out.aiff", "--zeros"]) == 0
    audio = soundfile.read("in.wav")[0]
    np.testing.assert_array_equal(soundfile.read("out.aiff", frames=len(audio))[0], audio)
