"""Calls in the codecs that have a state, and with redundant audio."""

import ctypes.util
import struct

import numpy as np
import pytest
import soundfile

import plc
from tests.capture.tap import ALICE, BOB, calls, rtp, sdp, setup
from tests.capture.test_recordings import AUDIO, PAYLOADS, recorded
from tests.relay.rig import chord
from tests.support import need, shared
from transports.codecs import open_codec
from transports.packet import AudioFormat

CODECS = {
    "9 G722/8000": (AudioFormat(16_000, 1, "g722"), 160),
    "9 G722/16000": (AudioFormat(16_000, 1, "g722"), 160),
    "111 opus/48000/2": (AudioFormat(48_000, 2, "opus"), 960),
}


@pytest.mark.parametrize("rtpmap", CODECS)
def test_packets_are_decoded_in_the_order_of_sending_and_a_loss_is_repaired(rtpmap):
    need(ctypes.util.find_library("opus"), "libopus0")
    form, ticks = CODECS[rtpmap]
    encoder, decoder, size = open_codec(form), open_codec(form), form.sample_rate // 50
    payloads = [encoder.encode(each) for each in np.split(chord(2, *form[:2]), 100)]
    sent = np.concatenate([decoder.decode(each) for each in payloads]).mean(axis=1)
    packets = rtp(payloads, kind=int(rtpmap.split()[0]), ticks=ticks)
    packets[10] = (9.0, packets[10][1])
    del packets[70]
    audio, [stream] = recorded(setup("one", sdp(ALICE, rtpmap), sdp(BOB, rtpmap)) + packets)
    assert audio.shape == (len(sent), 1) and stream["concealed_samples"] == size
    assert stream["mean_jitter_ms"] == pytest.approx(stream["max_jitter_ms"] / 98, rel=0.01)
    np.testing.assert_allclose(audio[: 70 * size, 0], sent[: 70 * size], atol=2**-15)
    number, name = rtpmap.split()
    assembler = plc.Assembler(*form[:2], payload_types={int(number): name})
    repaired = [*(assembler.push(packet[28:]) for _, packet in packets), assembler.flush()]
    wanted = np.concatenate(repaired).reshape(len(sent), -1).mean(axis=1)
    np.testing.assert_allclose(audio[:, 0], wanted, atol=2**-15)
    assert np.abs(audio[70 * size : 71 * size]).max() > 0.1


def test_a_lost_packet_is_taken_from_its_repeat():
    block = struct.pack(">I", 1 << 31 | 160 << 10 | 160)
    payloads = [b"\0" + PAYLOADS[0]]
    payloads += [block + b"\0" + PAYLOADS[k - 1] + PAYLOADS[k] for k in range(1, 100)]
    packets = rtp(payloads, kind=99)
    del packets[40]
    audio, [stream] = recorded(setup("one", sdp(ALICE), sdp(BOB, "99 red/8000")) + packets)
    np.testing.assert_array_equal(audio[:, 0], AUDIO)
    assert (stream["packets_lost"], stream["concealed_samples"]) == (1, 0)


def test_a_real_opus_call_keeps_all_its_late_packets():
    need(ctypes.util.find_library("opus"), "libopus0")
    path = shared("corpus/captures/linphone_opus_jitter.pcapng")
    [call] = calls(path, "--out", "out", "--payload-type", "124=opus/48000/2")
    names = ("packets_received", "packets_lost", "packets_reordered", "packets_discarded")
    assert [call["streams"][0][name] for name in names] == [7108, 24, 30, 0]
    assert soundfile.info(f"out/{call['file']}").frames == (7108 + 24) * 960
