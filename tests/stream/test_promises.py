"""What the engine promises for every stream, on seeded random ones."""

import gc
import tracemalloc
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

import plc
from tests.stream.signals import chord, voice

RATES = (8000, 11025, 16000, 22050, 32000, 44100, 48000, 88200, 96000)
every_seed = pytest.mark.parametrize("seed", range(len(RATES) * 2))


@dataclass
class Stream:
    rate: int
    channels: int
    lookahead_ms: float
    settings: plc.Settings
    blocks: list
    lost: list  # a flag, or a flag a sample, for each block

    def concealer(self):
        return plc.Concealer(
            self.rate, self.channels, lookahead_ms=self.lookahead_ms, settings=self.settings
        )

    def run(self, concealer=None):
        concealer = concealer or self.concealer()
        calls = zip(self.blocks, self.lost, strict=True)
        return [*(concealer.process(block, lost) for block, lost in calls), concealer.flush()]

    def masks(self):
        calls = zip(self.blocks, self.lost, strict=True)
        return [np.broadcast_to(lost, len(block)) for block, lost in calls]


def random_stream(seed, lookahead_ms=None):
    rng = np.random.default_rng(seed)
    rate, channels = RATES[seed % len(RATES)], int(rng.choice([1, 1, 2, 3, 8]))
    source = voice(rate, 0.9, seed) if rng.random() < 0.5 else chord(rate, 0.9)
    audio = source[:, None] * rng.uniform(-3, 3, channels)
    audio = (audio + 0.01 * rng.normal(size=audio.shape)).clip(-1, 1)
    dtype = rng.choice(["float32", "float64", "int16"])
    audio = (audio * 32767 if dtype == "int16" else audio).astype(dtype)
    if channels == 1 and rng.random() < 0.7:
        audio = audio[:, 0]
    sizes_ms = rng.choice([1, 2.7, 10, 20, 33, 200], 200, p=[0.2, 0.2, 0.25, 0.25, 0.08, 0.02])
    cuts = np.cumsum(sizes_ms * rate / 1000).astype(int)
    blocks = np.split(audio, cuts[cuts < len(audio)])
    lost = [bool(rng.random() < 0.25) for _ in blocks]
    for index in rng.choice(len(blocks), 2):
        lost[index] = rng.random(len(blocks[index])) < 0.02
    if lookahead_ms is None:
        lookahead_ms = float(rng.choice([0, 0.1, 5, 20, 120]))
    settings = plc.Settings(quality=str(rng.choice(["low", "medium", "medium", "high"])))
    return Stream(rate, channels, lookahead_ms, settings, blocks, lost)


@cache
def first_run(seed):
    """What a new concealer makes of a stream, and its counters. Several promises start from it."""
    stream = random_stream(seed)
    concealer = stream.concealer()
    return stream.run(concealer), concealer.stats


def assert_same(these, those):
    np.testing.assert_array_equal(np.concatenate(these), np.concatenate(those))


@every_seed
def test_output_is_finite_in_range_and_like_the_input(seed):
    stream = random_stream(seed)
    *outs, tail = first_run(seed)[0]
    assert len(tail) == int(stream.lookahead_ms * stream.rate / 1000 + 0.5)
    for block, out in zip(stream.blocks, outs, strict=True):
        assert (out.shape, out.dtype) == (block.shape, block.dtype)
        assert out.dtype == np.int16 or np.all(np.abs(out) <= 1)


@every_seed
def test_received_audio_is_exact_but_for_a_fade_after_a_gap_with_no_future(seed):
    stream = random_stream(seed)
    latency = stream.concealer().latency_samples
    out, lost = np.concatenate(first_run(seed)[0])[latency:], np.concatenate(stream.masks())
    may_differ = lost.copy()
    if not latency:  # any look-ahead holds the next packet when a gap's last sample is filled
        for gap_end in np.flatnonzero(lost[:-1] & ~lost[1:]) + 1:
            may_differ[gap_end : gap_end + stream.rate // 100] = True
    assert not may_differ.all()
    np.testing.assert_array_equal(out[~may_differ], np.concatenate(stream.blocks)[~may_differ])


@every_seed
def test_lost_samples_are_never_read_and_runs_repeat(seed):
    stream = random_stream(seed)
    for block, mask in zip(stream.blocks, stream.masks(), strict=True):
        block[mask] = 12345 if block.dtype == np.int16 else np.nan
    assert_same(stream.run(), first_run(seed)[0])


@pytest.mark.parametrize("seed", range(len(RATES)))
def test_a_sample_depends_only_on_audio_up_to_the_look_ahead(seed):
    """Two recordings part at some sample. Through `conceal`, which holds both whole."""
    stream, rng = random_stream(seed), np.random.default_rng(seed)
    audio, size = np.concatenate(stream.blocks), stream.rate // 100
    lost = rng.random(-(-len(audio) // size)) < 0.2
    parting = 60 * size
    lost[45:62] = np.isin(np.arange(45, 62), (47, 57, 59))
    other = np.concatenate([audio[:parting], audio[parting:][::-1]])
    options = {"lookahead_ms": stream.lookahead_ms, "settings": stream.settings}
    these, those = (
        plc.conceal(x, stream.rate, lost, packet_size=size, **options) for x in (audio, other)
    )
    latency = stream.concealer().latency_samples
    np.testing.assert_array_equal(these[: parting - latency], those[: parting - latency])
    # The look-ahead is used too: the gap just before the parting does hear the difference.
    assert np.array_equal(these[:parting], those[:parting]) == (latency == 0)


@pytest.mark.parametrize("seed", range(6))
def test_the_callers_buffers_may_be_reused_as_soon_as_a_call_returns(seed):
    stream = random_stream(seed)
    concealer, outs = stream.concealer(), []
    for block, lost in zip(stream.blocks, stream.lost, strict=True):
        buffer = block.copy()
        out = concealer.process(buffer, lost)
        np.testing.assert_array_equal(buffer, block)
        buffer[:] = 1
        outs.append(out.copy())
        out[:] = 1
    assert_same(outs, first_run(seed)[0][:-1])


@pytest.mark.parametrize("source", [voice, chord])
def test_looking_at_the_factors_changes_no_fill(source):
    def run(looking):
        concealer = plc.Concealer(16000)
        for index, packet in enumerate(source(16000, 1).reshape(-1, 320)):
            yield concealer.process(packet, index % 15 == 14)
            if looking:
                concealer.factors()

    assert_same(list(run(True)), list(run(False)))


@every_seed
def test_recutting_received_blocks_changes_nothing(seed):
    stream, rng = random_stream(seed, lookahead_ms=0), np.random.default_rng(seed)
    expected, blocks, flags = stream.run(), [], []
    for block, lost in zip(stream.blocks, stream.lost, strict=True):
        cuts = np.sort(rng.integers(len(block) + 1, size=3)) if lost is False else []
        blocks += np.split(block, cuts)
        flags += [lost] * (len(cuts) + 1)
    stream.blocks, stream.lost = blocks, flags
    assert_same(stream.run(), expected)


@every_seed
def test_conceal_equals_process_packet_by_packet(seed):
    stream, rng = random_stream(seed), np.random.default_rng(seed)
    audio, size = np.concatenate(stream.blocks), int(stream.rate * rng.uniform(0.005, 0.04))
    stream.blocks = np.split(audio, range(size, len(audio), size))
    stream.lost = list(rng.random(len(stream.blocks)) < 0.2)
    options = {"lookahead_ms": stream.lookahead_ms, "settings": stream.settings}
    whole = plc.conceal(audio, stream.rate, stream.lost, packet_size=size, **options)
    np.testing.assert_array_equal(whole, np.concatenate(stream.run())[-len(audio) :])


@every_seed
def test_reset_equals_a_new_instance(seed):
    stream = random_stream(seed)
    used, (outs, stats) = stream.concealer(), first_run(seed)
    for index, block in enumerate(stream.blocks):
        used.process(block[::-1], index % 3 == 0 or index == len(stream.blocks) - 1)
    used.reset()
    assert_same(stream.run(used), outs)
    assert used.stats == stats


@pytest.mark.parametrize("lookahead_ms", [0, 20])
def test_memory_does_not_grow_with_the_stream(lookahead_ms):
    packets = voice(8000, 4).reshape(-1, 160)
    concealer = plc.Concealer(8000, lookahead_ms=lookahead_ms)

    def held_after(rounds, lost):
        for index in range(rounds * len(packets)):
            concealer.process(packets[index % len(packets)], lost(index))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early = held_after(2, lambda index: index % 10 == 5)
        late = held_after(8, lambda index: index % 10 == 5)
        in_an_outage = held_after(8, lambda index: True)
    finally:
        tracemalloc.stop()
    assert late - early < 20_000
    assert in_an_outage - early < 200_000


@pytest.mark.parametrize("size", [1, 2, 7])
def test_a_silent_channel_stays_silent_whatever_futures_its_fills_were_promised(size):
    rng, concealer = np.random.default_rng(size), plc.Concealer(8000, 2)
    audio = np.column_stack([chord(8000, 1), np.zeros(8000)])
    for start in range(0, 400 * size, size):
        block, future = np.split(audio[start : start + 3 * size], [size])
        if rng.random() < 0.4:
            out = concealer.fill(size, future, future_offset=int(rng.choice([0, 0, 5])))
        else:
            out = concealer.process(block)
        assert np.abs(out[:, 1]).max() < 1e-6
