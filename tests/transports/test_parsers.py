"""The parsers of what peers and users give us: the ZeroMQ message, RTP, SDP and addresses."""

import contextlib
import random
import re
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import ROOT
from transports.codecs import pcm
from transports.endpoint import parse_endpoint
from transports.errors import TransportError
from transports.packet import AudioFormat, BadPacket, Message
from transports.rtp import header
from transports.rtp.messages import samples_that_fit
from transports.rtp.payloads import DEFAULT_PAYLOADS, PayloadType
from transports.rtp.senders import Senders
from transports.signalling.sdp import named_payloads, parse_sdp, write_sdp
from transports.zeromq import wire

quick = settings(max_examples=150, deadline=None, derandomize=True)
PEER = ("127.0.0.1", 4000)
GOOD = wire.serialise(
    Message(
        1, 160, 7, AudioFormat(8000, 1, "s16le"), pcm.encode(np.array([0.5, -0.25]), "s16le"), 2
    )
)
SDP = """v=0
o=- 1 1 IN IP4 127.0.0.1
m=video 9 RTP/AVP 97
a=rtpmap:97 H264/90000
m=audio 5004 RTP/AVP 96 8 111 100
a=rtpmap:96 l24/48000/2
a=rtpmap:111 opus/48000/2
a=rtpmap:100 telephone-event/48000
"""


def patched(data, at, value):
    return data[:at] + value + data[at + len(value) :]


def test_the_example_in_the_specification_is_what_we_send():
    page = (ROOT / "docs/wire-format.md").read_text()
    rows = re.search(r"## Example.*?```\n(.*?)```", page, re.DOTALL)[1].splitlines()
    assert bytes.fromhex("".join(row.partition("#")[0] for row in rows)) == GOOD


@quick
@given(
    numbers=st.tuples(*(st.integers(0, 2**bits - 1) for bits in (32, 64, 32))),
    form=st.builds(
        AudioFormat,
        st.integers(8000, 96000),
        st.integers(1, 8),
        st.sampled_from([*pcm.SAMPLE_BYTES]),
    ),
    mask=st.lists(st.booleans(), max_size=30),
    kind=st.sampled_from(["plain", "lost", "mask", "silence"]),
    flags=st.fixed_dictionaries({"end": st.booleans(), "concealed": st.booleans()}),
)
def test_a_message_survives_the_round_trip(numbers, form, mask, kind, flags):
    audio = np.random.default_rng(0).uniform(-1, 1, (len(mask), form.channels))
    payload = pcm.encode(audio, form.encoding)
    lost = np.array(mask) if kind == "mask" and mask else kind == "lost"
    sent = Message(
        *numbers, form, payload, len(mask), lost=lost, silence=kind == "silence", **flags
    )
    data = wire.serialise(sent)
    message = wire.parse(data)
    assert data.startswith(wire.topic(numbers[2])) and message.format == form
    for name in ("sequence", "timestamp", "stream_id", "samples", "lost", "silence", *flags):
        np.testing.assert_array_equal(getattr(message, name), getattr(sent, name))
    assert message.payload == payload * (kind in ("plain", "mask"))


def test_a_later_writer_may_lengthen_the_header_and_set_optional_flags():
    longer = patched(GOOD[:36], 9, b"\x28\x00\x80") + b"more" + GOOD[36:]
    assert wire.parse(longer).payload == GOOD[36:]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "foreign"),
        (b"hello, this is some other protocol's message", "foreign"),
        (GOOD[:20], "malformed"),
        (GOOD[:-1], "malformed"),
        (GOOD + b"\0\0", "malformed"),
        (patched(GOOD, 9, b"\x10"), "malformed"),
        (patched(GOOD, 10, b"\x20"), "malformed"),
        (patched(GOOD, 8, b"\x02"), "unsupported"),
        (patched(GOOD, 10, b"\x40"), "unsupported"),
        (patched(GOOD, 28, bytes(4)), "unsupported"),
        (patched(GOOD, 32, b"\x09"), "unsupported"),
        (patched(GOOD, 33, b"\x63"), "unsupported"),
        (patched(patched(GOOD[:36], 10, b"\x01"), 24, b"\xff" * 4), "oversized"),
        (GOOD + bytes(wire.MAX_MESSAGE_BYTES), "oversized"),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_a_bad_message_is_refused_with_its_reason(data, reason):
    with pytest.raises(BadPacket) as caught:
        wire.parse(data)
    assert caught.value.reason == reason


@quick
@given(
    st.binary(max_size=40),
    st.integers(0, 15),
    st.none() | st.integers(0, 5),
    st.integers(0, 255),
    st.booleans(),
)
def test_rtp_is_stripped_of_csrcs_extension_and_padding(payload, csrcs, words, padding, marker):
    first = 0x80 | 0x20 * bool(padding) | 0x10 * (words is not None) | csrcs
    data = struct.pack(">BBHII", first, 8 | 0x80 * marker, 65535, 2**32 - 1, 5) + b"csrc" * csrcs
    if words is not None:
        data += struct.pack(">HH", 0xBEDE, words) + b"extn" * words
    data += payload + bytes([padding]) * padding
    expected = header.RtpPacket(8, 65535, 2**32 - 1, 5, payload, marker)
    assert header.parse(data) == expected == header.parse(header.serialise(expected))


def decoded(decoder, *packets, address=PEER):
    return [m for each in packets for m in decoder.read(header.serialise(each), address, 0.0)]


def test_a_sender_is_believed_from_its_second_packet_and_loses_neither():
    decoder = Senders(DEFAULT_PAYLOADS)
    first, far, near = (header.RtpPacket(0, number, 0, 1, b"\xff") for number in (9000, 5, 7))
    assert decoded(decoder, first, far) == []
    assert decoded(decoder, near, address=("127.0.0.1", 4002)) == []
    assert [message.sequence for message in decoded(decoder, near)] == [5, 7]
    assert decoder.dropped == {"stray": 1}


@pytest.mark.parametrize(
    ("number", "words"), [(3, "is GSM"), (18, "is G729"), (99, "--payload-type 99=")]
)
def test_a_codec_is_refused_once_by_name_or_number(number, words):
    said = []
    decoder = Senders(DEFAULT_PAYLOADS, said.append)
    assert decoded(decoder, *(header.RtpPacket(number, k, 0, 1, b"abcd") for k in range(5))) == []
    assert len(said) == 1 and words in said[0]
    assert decoder.dropped == {"unsupported": 5}


def test_the_users_map_wins_over_the_sdp_and_the_static_types(tmp_path):
    (tmp_path / "call.sdp").write_bytes(SDP.replace("\n", "\r\n").encode("utf-16"))
    assert named_payloads(["10=L16/8000", "96=L16/16000"], str(tmp_path / "call.sdp")) == {
        8: PayloadType("PCMA", 8000),
        10: PayloadType("L16", 8000),
        96: PayloadType("L16", 16000),
        100: PayloadType("telephone-event", 48000),
        111: PayloadType("opus", 48000, 2),
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("hello", "no audio"),
        ("m=audio 9 RTP/AVP 111\na=rtpmap:111 speex/16000", "is speex"),
        ("m=audio 9 RTP/SAVP 0", "SRTP"),
        ("m=audio 9 RTP/AVP 96\na=rtpmap:96 L16", "line 2"),
        ("m=audio 9 RTP/AVP 96\na=rtpmap:96 L16/192000", "192000 Hz"),
        ("m=audio 9 RTP/AVP 72\na=rtpmap:72 L16/8000", "0 to 63 or 96 to 127"),
    ],
)
def test_an_sdp_that_cannot_be_used_says_why(text, words):
    with pytest.raises(TransportError, match=words):
        parse_sdp(text, "call.sdp")


def test_our_sdp_reads_back():
    payloads = {97: PayloadType("L24", 96000, 8), 101: PayloadType("telephone-event", 96000)}
    text = write_sdp("::1", 5006, payloads)
    assert "c=IN IP6 ::1\r\n" in text and parse_sdp(text, "ours") == payloads


def test_outgoing_packets_fit_an_ethernet_frame():
    assert samples_that_fit(160, AudioFormat(8000, 1, "pcmu")) == 160
    assert samples_that_fit(960, AudioFormat(48000, 2, "s16be")) == 320


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tcp://:5555", ("zeromq", "127.0.0.1", 5555)),
        ("rtp://5004", ("rtp", "127.0.0.1", 5004)),
        ("rtp://[::1]:5004", ("rtp", "::1", 5004)),
        ("tcp://*:1", ("zeromq", "0.0.0.0", 1)),
        ("Call.PCAPNG", ("capture", "", 0)),
        ("./mic", ("file", "", 0)),
    ],
)
def test_no_host_means_loopback(text, expected):
    endpoint = parse_endpoint(text)
    assert (endpoint.kind, endpoint.host, endpoint.port) == expected


def mutants(seeds, count):
    draw = random.Random(0)
    for _ in range(count):
        data = bytearray(draw.choice(seeds))
        for _ in range(draw.randrange(4)):
            at = draw.randrange(len(data) + 1)
            data[at : at + draw.choice((0, 1, 1, 1, 9))] = draw.randbytes(draw.choice((0, 1, 1, 1)))
        yield bytes(data)


def test_fuzzed_messages_parse_to_sane_packets_or_are_refused():
    seeds = [GOOD, patched(GOOD, 10, b"\x10") + b"\1", patched(GOOD[:36], 10, b"\x01")]
    parsed = 0
    for data in mutants(seeds, 40_000):
        with contextlib.suppress(BadPacket):
            message = wire.parse(data)
            assert message.samples <= message.format.sample_rate <= 96_000
            parsed += 1
    assert 10_000 < parsed < 35_000


def test_fuzzed_datagrams_are_all_delivered_or_counted():
    decoder = Senders(DEFAULT_PAYLOADS | {96: PayloadType("L24", 48000, 2)})
    types = (0, 10, 13, 96, 101)
    seeds = [
        header.serialise(header.RtpPacket(type_, type_ % 7, 0, 1, bytes(12))) for type_ in types
    ]
    seeds.append(b"\xb2" + seeds[0][1:] + b"\0\1" * 6)
    delivered = sum(len(decoder.read(data, PEER, 0.0)) for data in mutants(seeds, 40_000))
    assert delivered > 10_000 and {"foreign", "malformed", "rtcp"} <= set(decoder.dropped)
    waiting = len(decoder._strangers) + sum(
        len(each.stream._early) for each in decoder._senders.values()
    )
    assert delivered + len(decoder.poll(1.0)) + decoder.dropped.total() + waiting >= 40_000


def test_fuzzed_text_is_read_or_refused_in_one_line():
    refused = 0
    for parse, seed in (
        (lambda text: parse_sdp(text, "x"), SDP),
        (parse_endpoint, "rtp://[::1]:50"),
    ):
        for data in mutants([seed.encode()], 5000):
            try:
                parse(data.decode("latin-1"))
            except TransportError as error:
                refused += 1
                assert "; " in str(error)
    assert refused > 1000
