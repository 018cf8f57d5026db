import re
import threading
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import plc
from plc.errors import InputError
from plc.stream.engine import Engine
from tests.benchmarks import playout as benchmark
from tests.playout.network import (
    FADE,
    RATE,
    SIZE,
    Listener,
    assert_exact,
    noise,
    send,
    tone,
    vowel,
)
from tests.support import ROOT, need_module, shared
from transports.impair import Network


def spy(monkeypatch, method):
    calls, real = [], getattr(Engine, method)

    def recorded(self, *args):
        calls.append(args)
        return real(self, *args)

    monkeypatch.setattr("plc.playout.receiver.warm_up", lambda *_: None)
    monkeypatch.setattr(Engine, method, recorded)
    return calls


def test_the_default_delay_has_the_next_packet_in_hand(monkeypatch):
    fills, audio = spy(monkeypatch, "conceal"), noise(30)
    Listener(send(audio, lose={10}))
    [(samples, future, offset, _)] = fills
    assert (samples, offset) == (SIZE, 0)
    np.testing.assert_array_equal(future[:SIZE, 0], audio[11 * SIZE : 12 * SIZE])


def test_the_engine_is_told_of_further_loss_before_and_in_the_future(monkeypatch):
    fills = spy(monkeypatch, "conceal")
    Listener(send(noise(30), lose={10, 11, 13}), delay_ms=120)
    assert [offset for _, _, offset, _ in fills] == [SIZE, 0, 0]
    future = fills[0][1][:, 0]
    assert np.isnan(future).tolist() == [False] * SIZE + [True] * SIZE + [False] * (SIZE // 2)


@pytest.mark.parametrize("delay", [{"delay_ms": 40}, {}], ids=str)
def test_a_packet_too_late_to_play_corrects_the_history(monkeypatch, delay):
    corrections, audio = spy(monkeypatch, "correct"), noise(30)
    sent = send(audio)
    sent[10] = (0.29, sent[10][1])
    listener = Listener(sent, **delay)
    [(block, age_samples)] = corrections
    np.testing.assert_array_equal(block[:, 0], audio[10 * SIZE : 11 * SIZE])
    assert age_samples == 3 * SIZE
    assert (listener.stats.packets_lost, listener.stats.packets_discarded) == (0, 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_fixed_delay_is_bit_exact_under_jitter_reordering_and_duplicates(seed):
    audio = noise(1500)
    network = Network(jitter_ms=50, reorder=0.05, duplicate=0.05, seed=seed)
    listener = Listener(list(network.carry(send(audio), 0.02)), delay_ms=120)
    np.testing.assert_array_equal(np.trim_zeros(listener.heard), audio)
    stats = listener.stats
    assert stats.packets_received - stats.packets_duplicated == 1500
    assert stats.packets_lost == 0 < stats.packets_duplicated
    assert 0.01 < stats.jitter < 0.04


def test_the_delay_follows_jitter_up_and_down_within_its_limits():
    sent = send(tone(1500))
    sent[250:750] = Network(jitter_ms=200).carry(sent[250:750], 0.02)
    free, capped = Listener(sent), Listener(sent, min_delay_ms=70, max_delay_ms=120)
    assert free.at(4).delay_ms < 50 < 180 < free.at(14).delay_ms < 280
    assert free.at(29).delay_ms < 60
    assert free.at(14.5).concealed_samples - free.at(9).concealed_samples <= 2 * SIZE
    targets = [capped.at(time_s).target_delay_ms for time_s in (4, 14, 29)]
    assert targets == pytest.approx([70, 120, 70])


def test_loss_is_known_from_a_flag_a_mask_or_a_hole():
    audio, mask = vowel(40), np.arange(SIZE) // 40 == 1
    sent = send(audio, lose={30})
    sent[10] = (sent[10][0], replace(sent[10][1], audio=np.full(SIZE, 9.0), lost=True))
    spoilt = np.where(mask, np.inf, sent[20][1].audio)
    sent[20] = (sent[20][0], replace(sent[20][1], audio=spoilt, lost=mask))
    listener = Listener(sent, delay_ms=60)
    stats = listener.stats
    assert (stats.packets_lost, stats.concealment_events) == (2, 3)
    assert stats.concealed_samples == 2 * SIZE + 40
    assert np.abs(listener.heard[: len(audio)] - audio).max() < 0.3
    assert_exact(listener.heard, audio, {10, 20, 30})
    assert_exact(listener.heard[20 * SIZE + 80 + FADE :], audio[20 * SIZE + 80 + FADE : 21 * SIZE])


@pytest.mark.parametrize("lost", [True, np.arange(SIZE) % 50 == 9], ids=["whole", "masked"])
def test_hurry_gives_the_cheap_fill_and_counts_it(lost):
    receiver = plc.Receiver(RATE, delay_ms=0)
    for index, (time_s, packet) in enumerate(send(tone(20))):
        receiver.push(replace(packet, lost=lost) if index == 15 else packet, time_s)
        assert len(receiver.pull(SIZE, time_s, hurry=True)) == SIZE
    assert (receiver.stats.fallback_fills, receiver.stats.model_fills) == (1, 0)


def test_a_sender_that_restarts_under_the_same_id_is_heard_again():
    audio = noise(80)
    first, second = audio[: 40 * SIZE], audio[40 * SIZE :]
    for ended in (False, True):
        listener = Listener(send(first, end=ended) + send(second, start_s=1.5), delay_ms=60)
        assert len(listener.positions(audio)) >= len(audio) - FADE
        assert listener.stats.packets_lost == 0


def test_a_second_sender_is_ignored_while_the_first_is_alive():
    audio = noise(100)
    rival = send(tone(50), stream_id=9, start_s=0.21)
    listener = Listener(send(audio) + rival, delay_ms=60, until_s=3)
    np.testing.assert_array_equal(np.trim_zeros(listener.heard), audio)
    assert listener.stats.packets_discarded == 50


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.float64])
@pytest.mark.parametrize("shape", [(SIZE,), (SIZE, 1), (SIZE, 2)])
def test_audio_comes_back_in_its_type_and_shape(dtype, shape):
    block = np.random.default_rng(0).uniform(-1, 1, shape)
    block = (block * 32767 if dtype == np.int16 else block).astype(dtype)
    receiver, kept = plc.Receiver(RATE, (*shape, 1)[1], delay_ms=0), block.copy()
    receiver.push(plc.Packet(0, 0, block), 5.0)
    block[:] = 0  # callers reuse their buffers
    np.testing.assert_array_equal(receiver.pull(SIZE, 5.0), kept, strict=True)


def test_the_buffer_is_bounded_when_nobody_pulls():
    receiver = plc.Receiver(RATE)
    for time_s, packet in send(noise(2000)):
        receiver.push(packet, time_s)
    assert receiver.stats.packets_discarded == 1500  # the manual promises 10 s, or 500 packets


def test_one_thread_may_push_while_another_pulls():
    receiver, sent = plc.Receiver(RATE), send(noise(400))
    pusher = threading.Thread(target=lambda: [receiver.push(p, time_s) for time_s, p in sent])
    pusher.start()
    for index in range(400):
        assert np.isfinite(receiver.pull(SIZE, index * 0.02)).all()
    pusher.join()
    assert receiver.stats.packets_received == 400


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: plc.Receiver(100), "sample_rate"),
        (lambda _: plc.Receiver(RATE, delay_ms=float("nan")), "delay_ms"),
        (lambda _: plc.Receiver(RATE, delay_ms=40, max_delay_ms=80), "not both"),
        (lambda _: plc.Receiver(RATE, min_delay_ms=90, max_delay_ms=80), "above the maximum"),
        (lambda _: plc.Receiver(RATE, settings="low"), "plc.Settings"),
        (lambda r: r.push("text", 0), "plc.Packet"),
        (lambda r: r.push(plc.Packet(0.5, 0), 0), "sequence"),
        (lambda r: r.push(plc.Packet(0, 0, np.zeros((SIZE, 2))), 0), "1 channel"),
        (lambda r: r.push(plc.Packet(0, 0, np.zeros(RATE + 1)), 0), "8000 samples"),
        (lambda r: r.push(plc.Packet(0, 0, np.zeros(9), lost=np.ones(3)), 0), "one flag a sample"),
        (lambda r: r.pull(SIZE, None), "now_s"),
        (lambda r: r.pull(-1, 0), "samples"),
    ],
)
def test_a_mistake_of_the_caller_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call(plc.Receiver(RATE))


wild_packets = st.tuples(
    st.sampled_from([1, 1, 1, 1, 2, 0, -1, -3, 50, 30_000]),
    st.sampled_from([SIZE, SIZE, SIZE, 0, 150, -SIZE, 4000, 2**31]),
    st.sampled_from([SIZE, SIZE, SIZE, 1, 0, 900, None]),
    st.sampled_from([0.02, 0.02, 0.0, 0.0, 0.3, 5.0, -0.01]),
    st.sampled_from(
        [{}] * 6 + [{"lost": True}, {"silence": True}, {"end": True}, {"stream_id": 2}]
    ),
)


@settings(max_examples=60, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.lists(wild_packets, max_size=40), st.sampled_from([None, 0, 60]))
def test_any_traffic_gives_sane_audio_and_a_good_stream_then_plays(traffic, delay_ms):
    receiver, sequence, timestamp, now_s = plc.Receiver(RATE, delay_ms=delay_ms), 0, 0, 0.0
    for sequence_step, timestamp_step, size, wait_s, flags in traffic:
        sequence, timestamp = sequence + sequence_step, timestamp + timestamp_step
        now_s += wait_s
        audio = None if size is None else tone(6)[:size]
        receiver.push(plc.Packet(sequence, timestamp, audio, **flags), now_s)
        out = receiver.pull(SIZE * bool(wait_s), now_s, hurry=True)
        assert len(out) == SIZE * bool(wait_s) and (np.abs(out) <= 1).all()
    audio, outs = noise(150), []
    for time_s, packet in send(audio, sequence=7777, start_s=now_s + 0.02, end=False):
        receiver.push(packet, time_s)
        outs.append(receiver.pull(SIZE, time_s, hurry=True))
    assert np.isin(np.concatenate(outs[-20:]), audio).mean() > 0.5
    assert min(vars(receiver.stats)[name] for name in ("packets_lost", "concealed_samples")) >= 0


@pytest.mark.parametrize("name", benchmark.CAPTURES)
def test_adaptive_beats_fixed_buffers_of_the_same_mean_delay_on_real_arrivals(name):
    need_module("dpkt")
    packets = benchmark.arrivals(shared(f"corpus/captures/{name}"))
    adaptive = benchmark.play(packets)
    fixed = [benchmark.play(packets, delay_ms=delay_ms) for delay_ms in (40, 120, 240)]
    assert fixed[0].mean_delay_ms <= adaptive.mean_delay_ms <= fixed[-1].mean_delay_ms
    assert adaptive.concealed <= benchmark.fixed_at(fixed, adaptive.mean_delay_ms)
    assert adaptive.concealed <= benchmark.rigid(packets, adaptive.mean_delay_ms)


def test_the_example_in_the_manual_prints_what_it_says(capsys):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/receiver.md").read_text(), re.DOTALL)[1]
    exec(code, {})
    assert capsys.readouterr().out.strip() == code.rpartition("# ")[2].strip()
