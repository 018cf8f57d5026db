"""`plc.Assembler`, and the forms of packet that it shares with `plc.Receiver`."""

import random
from dataclasses import replace

import numpy as np
import pytest

import plc
from plc.errors import InputError
from tests.playout.network import RATE, SIZE, assert_exact, noise, rms, send, shifted, vowel
from transports.codecs import pcm
from transports.impair import Network
from transports.rtp import header


def packets(arrivals):
    return [packet for _, packet in arrivals]


def assemble(given, **options):
    assembler = plc.Assembler(RATE, **options)
    pieces = [assembler.push(packet) for packet in given]
    return np.concatenate([*pieces, assembler.flush()]), [len(each) for each in pieces], assembler


def test_nothing_waits_while_nothing_is_missing_however_long_the_stream():
    audio = noise(2000)
    out, sizes, assembler = assemble(packets(send(audio, sequence=65_000, timestamp=2**32 - 9999)))
    np.testing.assert_array_equal(out, audio)
    assert set(sizes) == {SIZE} and assembler.stats.packets_discarded == 0


@pytest.mark.parametrize(("wait_ms", "held"), [(0, 0), (20, 0), (60, 2), (100, 4)])
def test_a_hole_is_waited_for_that_long_and_then_filled_from_both_sides(wait_ms, held):
    audio = vowel(60)
    out, sizes, _ = assemble(packets(send(audio, lose={30})), wait_ms=wait_ms)
    assert sizes[30 : 32 + held] == [0] * held + [(held + 2) * SIZE, SIZE]
    hole = slice(30 * SIZE, 31 * SIZE)
    assert rms(out[hole] - audio[hole]) < 0.1 * rms(audio)
    np.testing.assert_array_equal(np.delete(out, hole), np.delete(audio, hole))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("numbered", [True, False], ids=["numbered", "timestamps alone"])
def test_reordering_and_copies_cost_nothing(seed, numbered):
    audio, network = noise(300), Network(jitter_ms=45, duplicate=0.05, seed=seed)
    sent = send(audio, lose={100, 200, 201}, end=False)
    given = packets([sent[0], *network.carry(sent[1:], 0.02)])
    given = given if numbered else [replace(each, sequence=None) for each in given]
    out, _, assembler = assemble(given)
    assert len(out) == len(audio) and assembler.stats.packets_lost == 3
    assert_exact(out, audio, {100, 200, 201})


@pytest.mark.parametrize("numbered", [True, False], ids=["numbered", "timestamps alone"])
def test_pauses_and_long_losses_keep_their_length_and_a_wild_jump_does_not(numbered):
    audio = noise(400)
    sent = shifted(send(audio, lose=range(100, 300), end=False), 20, timestamp=5 * RATE)
    given = packets(shifted(sent, 150, timestamp=3600 * RATE))
    out, _, _ = assemble(given if numbered else [replace(each, sequence=None) for each in given])
    assert len(out) == len(audio) + 5 * RATE
    np.testing.assert_array_equal(out[-90 * SIZE :], audio[-90 * SIZE :])


def test_a_pause_comes_out_with_the_packet_that_ends_it():
    _, sizes, assembler = assemble(packets(shifted(send(noise(20)), 10, timestamp=RATE)))
    assert sizes[10] == RATE + SIZE and assembler.stats.concealed_samples == 0


def test_a_new_sender_follows_the_old_and_a_flush_starts_afresh():
    audio = noise(60)
    one, two = packets(send(audio[:4800], end=False)), packets(send(audio[4800:], stream_id=2))
    out, _, assembler = assemble(one + two)
    np.testing.assert_array_equal(out, audio)
    assert [len(assembler.push(packet)) for packet in two] == [SIZE] * 30


def heard_by_receiver(given, **options):
    receiver, out = plc.Receiver(RATE, delay_ms=60, **options), []
    for k in range(len(given) + 3):
        if k < len(given) and given[k] is not None:
            receiver.push(given[k], k / 50)
        out.append(receiver.pull(SIZE, k / 50))
    return np.concatenate(out[3:]), receiver


def heard_by_assembler(given, **options):
    out, _, assembler = assemble([each for each in given if each is not None], **options)
    return out, assembler


both = pytest.mark.parametrize("hear", [heard_by_receiver, heard_by_assembler])
FORMS = {
    "payload": lambda k, data, encoding: plc.Packet(k, k * SIZE, data, encoding=encoding),
    "no numbers": lambda k, data, encoding: plc.Packet(None, k * SIZE, data, encoding=encoding),
    "datagram": lambda k, data, encoding: header.serialise(
        ({"pcmu": 0, "pcma": 8}.get(encoding, 96), k, k * SIZE, 5, data, False)
    ),
}


@both
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["pcmu", "pcma", "s16be"])
def test_coded_payloads_and_datagrams_are_decoded_and_their_holes_filled(hear, form, encoding):
    payloads = [pcm.encode(each, encoding) for each in vowel(40).reshape(-1, SIZE)]
    audio = pcm.decode(b"".join(payloads), encoding, 1)[:, 0].astype(np.float32)
    given = [None if k == 30 else FORMS[form](k, data, encoding) for k, data in enumerate(payloads)]
    out, hearer = hear(given, payload_types={96: "L16/8000"})
    assert out.dtype == np.float32 and hearer.stats.packets_lost == 1
    assert_exact(out, audio, {30})
    assert rms((out - audio)[30 * SIZE : 31 * SIZE]) < 0.2 * rms(audio)


@both
def test_a_peers_rubbish_is_counted_and_a_wrong_format_is_named_once(hear, caplog):
    draw = random.Random(0)
    given = [
        b"",
        b"\x80\xc8" + bytes(26),
        draw.randbytes(9),
        plc.Packet(0, 0, b"odd", encoding="s16le"),
    ]
    given += [header.serialise((11, k, k * 80, 1, bytes(160), False)) for k in range(5)]
    out, hearer = hear(given)
    assert not out.any() and hearer.stats.packets_discarded == 8  # all but the RTCP
    assert ["44100" in record.message for record in caplog.records] == [True]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: plc.Assembler(RATE, wait_ms=-1), "wait_ms"),
        (lambda _: plc.Assembler(RATE, payload_types={96: "L16"}), "L16/48000/2"),
        (lambda _: plc.Assembler(RATE, payload_types=["L16/8000"]), "L16/48000/2"),
        (lambda a: a.push(plc.Packet(0, 0, b"data")), "encoding="),
        (lambda a: a.push(plc.Packet(0, 0, b"data", encoding="mp3")), "pcmu"),
        (lambda a: a.push(plc.Packet(0, 0, np.zeros(9), encoding="pcmu")), "must be bytes"),
        (lambda a: a.push(plc.Packet(0, 0, bytes(RATE + 1), encoding="pcmu")), "shorter"),
    ],
)
def test_a_mistake_of_the_caller_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call(plc.Assembler(RATE))
