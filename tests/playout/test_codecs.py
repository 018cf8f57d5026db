"""G.722, Opus and redundant audio: coded right, and mended in the proxy and in the relay."""

import ctypes.util
import random
import struct
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import soundfile

import plc
from plc.evaluate.case import Case
from plc.evaluate.coded import CODINGS, Phone, Relayed, Repaired, payloads_of
from plc.evaluate.metrics import score
from plc.playout.fill import g722_state
from plc.playout.fill.g722 import G722Method
from plc.playout.fill.method import Hole
from plc.playout.repairer import ProxyRepairer
from tests.playout.network import rms
from tests.playout.voices import LOST, case_of, voice
from tests.support import need_libopus, need_module, need_program, shared
from transports.codecs import g722, g722_kernels, libopus, open_codec, pcm
from transports.codecs.libopus import Ctl, Encoder
from transports.impair import loss_flags
from transports.packet import AudioFormat
from transports.rtp import header


@pytest.fixture(autouse=True)
def _libopus():
    need_libopus()


def datagrams(payloads, ticks=960, payload_type=111):
    return [
        header.serialise((payload_type, k, k * ticks, 7, each, False))
        for k, each in enumerate(payloads)
    ]


def repaired(sent, lost, **types):
    repairer = plc.Repairer(payload_types={111: "opus/48000/2", 63: "red/48000/2"})
    outs = [repairer.feed(each, k / 50) for k, each in enumerate(sent) if k not in lost]
    return [header.parse(each) for out in outs for each in out], repairer.stats


def ffmpeg(data, *words):
    command = [need_program("ffmpeg"), "-v", "error", *words, "-"]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


@pytest.mark.parametrize("gain", [0.001, 1, 30], ids=["faint", "plain", "clipped"])
def test_g722_agrees_with_ffmpeg_bit_for_bit(gain):
    audio = np.r_[gain * voice(16_000), np.random.default_rng(0).uniform(-1, 1, (3200, 1))]
    codec = open_codec(g722.FORMAT)
    ours = b"".join(codec.encode(packet) for packet in audio.reshape(-1, 320, 1))
    raw = pcm.encode(audio, "s16le")
    assert ours == ffmpeg(raw, "-f", "s16le", "-ar", "16000", "-i", "-", "-f", "g722")
    data = ours + random.Random(0).randbytes(4000)
    decoded = np.concatenate([codec.decode(data[at : at + 99]) for at in range(0, len(data), 99)])
    assert pcm.encode(decoded, "s16le") == ffmpeg(data, "-f", "g722", "-i", "-", "-f", "s16le")


@pytest.mark.parametrize("path", [Repaired, Relayed])
@pytest.mark.parametrize(
    ("name", "channels"), [("g722", 1), ("opus-silk", 1), ("opus-silk", 2), ("opus-hybrid", 1)]
)
def test_the_packets_after_a_hole_are_mended_as_well_as_the_hole(name, channels, path):
    case, coding = case_of(name, channels=channels), CODINGS[name]
    whole = Phone(coding, replace(case, lost=np.zeros(80, bool))).run()
    plain, ours = Phone(coding, case).run() - whole, path(coding, case).run() - whole
    after = np.repeat(np.roll(LOST, 1) & ~LOST, case.packet_size)
    assert not ours[: 20 * case.packet_size].any()
    assert rms(ours[case.missing()]) < 0.75 * rms(plain[case.missing()])
    if name != "g722":  # whose state, in a steady vowel, is nearly right if it is just kept
        assert rms(ours[after]) < 0.7 * rms(plain[after])


@pytest.mark.parametrize("name", ["g722", "opus-silk"])
def test_real_speech_is_better_repaired_than_left_alone(name):
    need_module("pesq")
    audio = soundfile.read(shared("corpus/speech16/en_f_libri32.flac"), 96_000, dtype="float32")[0]
    case = Case(audio[:, None], 16_000, 320, loss_flags(300, 0.1), speech=True)
    plain, ours = (
        score(case, path(CODINGS[name], case).run(), ["pesq"]) for path in (Phone, Repaired)
    )
    assert ours["pesq_wb"] > plain["pesq_wb"] + 0.25


def test_a_hybrid_stand_in_keeps_the_treble():
    case = case_of("opus-hybrid")
    out = Repaired(CODINGS["opus-hybrid"], case).run().reshape(80, -1)
    treble = np.abs(np.fft.rfft(out * np.hanning(960)))[:, 180:320].mean(axis=1)
    assert treble[LOST].min() > 0.4 * np.median(treble)


@pytest.mark.parametrize("name", ["opus-celt", "opus-fec"])
def test_the_proxy_leaves_a_hole_that_the_phone_fills_better(name):
    case, coding = case_of(name, np.isin(np.arange(80), (10, 14))), CODINGS[name]
    payloads = payloads_of(case, coding)
    out, stats = repaired(datagrams(payloads), (10, 14))
    assert len(out) == 78 and (stats.packets_lost, stats.packets_repaired) == (2, 0)
    assert stats.unrepaired == {"fec" if name == "opus-fec" else "codec": 2}
    # The relay does as that phone does.
    np.testing.assert_array_equal(Relayed(coding, case).run(), Phone(coding, case).run())


def test_for_a_listener_that_ignores_fec_the_hole_is_repaired():
    sent = datagrams(payloads_of(case_of("opus-fec", np.zeros(80, bool)), CODINGS["opus-fec"]))
    repairer = ProxyRepairer(payload_types={111: "opus/48000/2"}, despite_fec=True)
    outs = [repairer.feed(each, k / 50) for k, each in enumerate(sent) if k not in (10, 20)]
    assert [header.parse(each).sequence for out in outs for each in out] == list(range(80))


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("packet_ms", [10, 20, 40, 60])
def test_fec_is_seen_exactly_where_libopus_finds_it(packet_ms, channels):
    wishes = CODINGS["opus-fec"].wishes | {Ctl.BITRATE: 32_000 * channels}
    encoder = Encoder(libopus.system_libopus(), 16_000, channels, libopus.VOIP, wishes)
    audio, size = (
        voice(16_000, channels) * (np.arange(25_600) % 12_800 < 6400)[:, None],
        16 * packet_ms,
    )
    codec, seen = open_codec(AudioFormat(16_000, channels, "opus")), []
    for start in range(0, len(audio) - size, size):
        payload = encoder.encode(audio[start : start + size])
        asked, concealed = (
            codec._decoder.copy().decode(each, size, True) for each in (payload, None)
        )
        seen.append(codec.repeated_samples(payload) == size)
        assert seen[-1] or np.array_equal(asked, concealed) or start == 0
        codec.decode(payload)
    assert 0.2 < np.mean(seen) < 0.9


def changing_stream():
    """Every size of packet, in changing modes, bandwidths and channel counts."""
    library, audio = libopus.system_libopus(), np.tile(voice(48_000, 2), (3, 1))
    encoder, sent, at = Encoder(library, 48_000, 2, libopus.AUDIO, {}), [], 0
    draw = random.Random(0)
    for ticks in (120, 240, 480, 960, 1920, 2880, 3840, 4800, 5760) * 2:
        mode = draw.choice((libopus.SILK, libopus.HYBRID, libopus.CELT))
        bandwidth = draw.randrange(3) if mode == libopus.SILK else draw.choice((3, 4))
        wishes = {Ctl.MODE: mode, Ctl.BANDWIDTH: libopus.NARROWBAND + bandwidth}
        for request, value in (wishes | {Ctl.CHANNELS: draw.choice((1, 2))}).items():
            library.api.opus_encoder_ctl(encoder._state, request, ctypes.c_int(value))
        for _ in range(5):
            sent.append(
                header.RtpPacket(111, len(sent), at, 7, encoder.encode(audio[at : at + ticks]))
            )
            at += ticks
    return sent, at


@pytest.mark.parametrize("phase", range(5))
def test_opus_may_change_its_size_mode_bandwidth_and_channels(phase):
    (sent, samples), codec = changing_stream(), open_codec(AudioFormat(48_000, 2, "opus"))
    lost = range(5 + phase, len(sent) - 1, 5)
    assembler = plc.Assembler(48_000, 2, payload_types={111: "opus/48000/2"})
    out = [assembler.push(header.serialise(each)) for each in sent if each.sequence not in lost]
    out = np.concatenate([*out, assembler.flush()])
    assert len(out) == samples and 0.1 < np.abs(out).max() < 0.9
    assert (assembler.stats.packets_lost, assembler.stats.packets_discarded) == (len(lost), 0)
    heard, stats = repaired([header.serialise(each) for each in sent], lost)
    assert stats.packets_repaired >= 3 or phase == 0  # where each hole lies at a change of mode
    for made in heard:
        true = sent[made.sequence]
        assert made.timestamp == true.timestamp
        assert codec.samples(made.payload) == codec.samples(true.payload)


def test_a_pause_of_opus_is_no_loss_and_has_the_decoders_comfort_noise():
    audio = 0.003 * np.random.default_rng(0).standard_normal((160 * 320, 1))
    audio[:8000] = audio[-8000:] = voice(16_000)[:8000]
    wishes = CODINGS["opus-silk"].wishes | {Ctl.DTX: 1}
    encoder = Encoder(libopus.system_libopus(), 16_000, 1, libopus.VOIP, wishes)
    coded = [(k, encoder.encode(packet)) for k, packet in enumerate(audio.reshape(-1, 320, 1))]
    kept = [(k, payload) for k, payload in coded if len(payload) > 2]
    sent = [
        header.serialise((111, n, k * 960, 7, payload, False))
        for n, (k, payload) in enumerate(kept)
    ]
    assert len(sent) < 120 and repaired(sent, ())[1].packets_repaired == 0
    assembler = plc.Assembler(48_000, payload_types={111: "opus/48000/2"})
    out = np.concatenate([assembler.push(each) for each in sent])
    assert len(out) == 160 * 960 and assembler.stats.concealed_samples == 0
    assert out.reshape(160, -1).std(axis=1)[100:130].min() > 1e-4


@pytest.mark.parametrize("name", ["g722", "opus-silk", "opus-celt"])
def test_a_damaged_payload_is_a_loss_and_no_burst(name):
    draw, case = random.Random(0), case_of(name)
    quiet = replace(case, clean=case.clean / 8)
    assembler, out = plc.Assembler(case.sample_rate), []
    for k, payload in enumerate(payloads_of(quiet, CODINGS[name])):
        payload = draw.randbytes(len(payload)) if k % 8 == 7 and k < 79 else payload
        packet = plc.Packet(k, k * case.packet_size, payload, encoding=CODINGS[name].encoding)
        out.append(assembler.push(packet))
    out = np.concatenate([*out, assembler.flush()])
    assert len(out) == len(case.clean) and assembler.stats.packets_discarded > 0
    assert out.reshape(80, -1).std(axis=1).max() < 6 * rms(quiet.clean)


@pytest.mark.parametrize("name", ["g722", "opus-silk", "opus-celt"])
def test_a_loud_onset_from_a_clipping_microphone_is_no_damage(name):
    case = case_of(name)
    gain = np.repeat(np.where(np.arange(80) % 40 < 30, 0.02, 20), case.packet_size)[:, None]
    clipped = replace(case, clean=np.clip(gain * case.clean, -1, 1).astype(np.float32))
    assembler, encoding = plc.Assembler(case.sample_rate), CODINGS[name].encoding
    for k, payload in enumerate(payloads_of(clipped, CODINGS[name])):
        assembler.push(plc.Packet(k, k * case.packet_size, payload, encoding=encoding))
    assert assembler.stats.packets_discarded == assembler.stats.concealed_samples == 0


def tones(peak, *hertz):
    return sum(peak * np.sin(2 * np.pi * each * np.arange(32_000) / 16_000) for each in hertz)


STEADY = {
    "ringback": tones(0.05, 440, 480),
    "dial tone": tones(0.1, 350, 440),
    "test tone": tones(0.5, 1000),
    "a key": tones(0.2, 697, 1209),
    "a chord": tones(0.08, 220, 277, 330, 440, 554, 660),
    "a clipped voice": np.clip(12 * np.resize(voice(16_000), 32_000), -0.7, 0.7),
}


@pytest.mark.parametrize("path", [Repaired, Relayed])
@pytest.mark.parametrize("burst", [1, 3])
@pytest.mark.parametrize("name", STEADY)
def test_a_g722_repair_of_steady_sound_is_no_louder_than_the_hole_left_alone(name, burst, path):
    lost = (np.arange(100) % 13 < burst) & (np.arange(100) > 12)
    case = Case(STEADY[name][:, None].astype(np.float32), 16_000, 320, lost, speech=False)
    ours, alone = (each(CODINGS["g722"], case).run().reshape(-1, 160) for each in (path, Phone))
    assert ours.std(axis=1)[20:].max() < 1.15 * alone.std(axis=1)[20:].max()
    assert rms(ours[np.repeat(lost, 2)]) > 0.5 * rms(case.clean)


@pytest.mark.parametrize("packet_ms", [10, 20, 40])
def test_the_state_that_is_inferred_after_a_g722_hole_is_nearer_the_truth(packet_ms):
    audio = soundfile.read(shared("corpus/readers/it_mls280.flac"), 96_000)[0]
    data, size = open_codec(g722.FORMAT).encode(audio), 8 * packet_ms
    decoder, errors = open_codec(g722.FORMAT), []
    for at in range(0, len(data) - 2 * size, size):
        before, later = decoder.state.copy(), data[at + size : at + 2 * size]
        if rms(decoder.decode(data[at : at + size])) > 0.3 * rms(audio):
            found = g722_state.inferred(g722_state.shipped_layers(), before, size, later)
            errors.append(np.abs(np.array([found, before]) - decoder.state)[:, 0])
    inferred, kept = np.mean(errors, axis=0)[:, : g722_kernels.ADAPTED]
    assert inferred[g722_kernels.LOG_SCALE] < 0.85 * kept[g722_kernels.LOG_SCALE]
    assert inferred[g722_kernels.A1 :].sum() < 0.95 * kept[g722_kernels.A1 :].sum()


def test_steering_brings_a_decoder_nearer_to_its_aim_and_still_plays_the_audio():
    audio, decoder = voice(16_000).astype(float), open_codec(g722.FORMAT)
    decoder.decode(decoder.encode(audio[:3222]))
    hole, fill = Hole([320], b"", decoder, audio[:0], decoder, 320), audio[3200:3542]

    def played(aim):
        twin = decoder.copy()
        return twin.decode(*G722Method().stand_ins(hole, fill, aim)), twin

    aim = played(None)[1]
    aim.state[:2, : g722_kernels.ADAPTED] -= 1000
    heard, steered = played(aim)
    assert np.abs(steered.state - aim.state)[:2, : g722_kernels.ADAPTED].mean() < 700
    assert rms(heard - fill[:320]) < 0.1 * rms(fill)


@pytest.mark.parametrize("size", [1, 7, 43, 44, 500])
def test_g722_is_mended_in_packets_of_any_size(size):
    data = open_codec(g722.FORMAT).encode(voice(16_000))
    payloads = [data[k * size : (k + 1) * size] for k in range(25)]
    heard, _ = repaired(datagrams(payloads, size, 9), [20])
    assert [len(each.payload) for each in heard] == [size] * 25


def test_fuzzed_payloads_never_raise_and_pass_the_proxy_unchanged():
    draw, good = random.Random(0), payloads_of(case_of("opus-silk"), CODINGS["opus-silk"])
    for payload_type in (111, 63, 9):
        repairer = plc.Repairer(payload_types={111: "opus/48000/2", 63: "red/48000/2"})
        rate = 16_000 if payload_type == 9 else 48_000
        receiver = plc.Receiver(rate, payload_types={111: "opus/48000/2", 63: "red/48000/2"})
        for k in range(300):
            payload = bytearray(b"\x6f" * (payload_type == 63) + good[k % 80])
            payload[draw.randrange(2) : draw.choice((0, 0, 0, 1, 2, 999))] = draw.randbytes(
                draw.choice((0, 0, 1))
            )
            datagram = header.serialise((payload_type, k, k * 960, 7, bytes(payload), False))
            if draw.random() > 0.1:
                assert repairer.feed(datagram, k / 50)[-1] == datagram
                receiver.push(datagram, k / 50)
            assert np.isfinite(receiver.pull(rate // 50, k / 50, hurry=True)).all()


@pytest.mark.parametrize(("payload_type", "size", "ticks"), [(111, 80, 960), (9, 170, 160)])
def test_encrypted_opus_and_g722_are_not_repaired(payload_type, size, ticks):
    draw = random.Random(0)
    sent = datagrams([draw.randbytes(size) for _ in range(600)], ticks, payload_type)
    assert repaired(sent, range(9, 600, 7))[1].packets_repaired == 0


def redundant(payloads, reach, ticks, inner_type):
    for k, payload in enumerate(payloads):
        ages = [age for age in reach if age <= k]
        words = [
            1 << 31 | inner_type << 24 | age * ticks << 10 | len(payloads[k - age]) for age in ages
        ]
        blocks = b"".join(payloads[k - age] for age in ages)
        yield struct.pack(f">{len(ages)}IB", *words, inner_type) + blocks + payload


@pytest.mark.parametrize(
    ("reach", "lost"), [([1], [20, 33]), ([2, 1], [20, 47, 48]), ([2], [20, 33])]
)
@pytest.mark.parametrize(
    ("name", "inner_type", "ticks"), [("opus-silk", 111, 960), ("pcmu", 0, 160)]
)
def test_a_lost_packet_that_a_later_one_repeats_is_taken_from_it(
    name, inner_type, ticks, reach, lost
):
    payloads = payloads_of(case_of(name), CODINGS[name])
    sent = datagrams(list(redundant(payloads, reach, ticks, inner_type)), ticks, 63)
    heard, stats = repaired(sent, lost)
    made = {each.sequence: each for each in heard if each.sequence in lost}
    assert [made[k][:5] for k in lost] == [
        (63, k, k * ticks, 7, bytes([inner_type]) + payloads[k]) for k in lost
    ]
    assert (len(heard), stats.packets_lost, stats.packets_repaired) == (80, len(lost), len(lost))

    def assembled(given):
        assembler = plc.Assembler(
            ticks * 50, payload_types={111: "opus/48000/2", 63: "red/48000/2"}
        )
        return np.concatenate([assembler.push(each) for each in given])

    whole = assembled(datagrams(payloads, ticks, inner_type))
    np.testing.assert_array_equal(
        assembled(each for k, each in enumerate(sent) if k not in lost), whole
    )


def test_what_redundancy_does_not_cover_is_still_repaired():
    payloads = payloads_of(case_of("opus-silk"), CODINGS["opus-silk"])
    heard, _ = repaired(datagrams(list(redundant(payloads, [1], 960, 111)), 960, 63), (30, 31))
    made = {each.sequence: each for each in heard}
    assert sorted(made) == list(range(80)) and made[31].payload[1:] == payloads[31]
    assert (made[30].payload_type, made[30].payload[0]) == (63, 111)


def test_without_libopus_the_proxy_passes_opus_and_the_rest_say_what_to_install(
    monkeypatch, caplog
):
    sent = datagrams(payloads_of(case_of("opus-silk"), CODINGS["opus-silk"]))
    monkeypatch.setattr(ctypes.util, "find_library", lambda _: None)
    monkeypatch.setattr(libopus, "_search", libopus._search.__wrapped__)
    heard, stats = repaired(sent, [20])
    assert (len(heard), stats.packets_lost, stats.packets_repaired) == (79, 1, 0)
    assembler = plc.Assembler(48_000, payload_types={111: "opus/48000/2"})
    assert not any(len(assembler.push(each)) for each in sent)
    assert all("libopus0" in record.message for record in caplog.records) and caplog.records
