"""Passages, and reading a recording piece by piece."""

import numpy as np
import pytest

import plc
from plc.model.frames import flags, runs
from plc.offline import recording
from plc.offline.gaps import Gap
from plc.offline.passages import CONTEXT_S, CORE_S, passages
from tests.offline.signals import RATE, chord, gap_snr_db


def tape(audio, rate=RATE, sizes=None):
    position = 0

    def read(samples):
        nonlocal position
        position += samples
        if sizes is not None:
            sizes.append(samples)
        return audio[position - samples : position]

    return recording.Tape(read, len(audio), rate)


def listed(ranges):
    return [Gap(*pair) for pair in ranges.tolist()]


def random_gaps(seed, samples, rate):
    """Clusters and lone gaps, of up to a second."""
    rng = np.random.default_rng(seed)
    edges = np.cumsum(np.ceil(rate * rng.uniform(0, [8 ** rng.random(), 1], (200, 2)) ** 1.5))
    gaps = (edges - edges[0] * (seed % 2)).astype(int).reshape(-1, 2)
    return gaps[gaps[:, 0] < samples].clip(max=samples)


@pytest.mark.parametrize("seed", range(20))
def test_cores_cover_each_gap_once_and_are_short(seed):
    rate, samples = 100, 12_000
    gaps = random_gaps(seed, samples, rate)
    missing, covered = flags(gaps, samples), np.zeros(samples, int)
    np.testing.assert_array_equal(runs(missing), gaps)
    for start, stop, core in passages(gaps, samples, rate):
        covered[start:stop][core] += 1
        assert start + core.start in gaps[:, 0]
        assert start + core.stop in gaps[:, 1]
        assert 0 <= start < stop <= min(samples, start + (CORE_S + 1 + 2 * CONTEXT_S) * rate)
    assert covered.max() == covered[missing].min() == 1


@pytest.mark.parametrize("seed", range(20))
def test_blocks_come_back_in_order_with_the_right_mask(seed, monkeypatch):
    rate, samples, sizes = 100, 12_000, []
    audio, gaps = np.arange(1.0, samples + 1)[:, None], random_gaps(seed, samples, rate)

    def negate(held, _, missing, core):
        return np.where(missing, -held, held)[core]

    monkeypatch.setattr(recording, "inpaint_core", negate)
    monkeypatch.setattr(recording, "_BLOCK_SAMPLES", 64)
    blocks = list(recording.repaired(tape(audio, rate, sizes), listed(gaps), "auto"))
    expected = negate(audio[:, 0], rate, flags(gaps, samples), slice(None))[:, None]
    np.testing.assert_array_equal(np.concatenate(blocks), expected)
    assert sum(sizes) == samples
    assert max(sizes) <= (CORE_S + 1 + 2 * CONTEXT_S) * rate


def test_a_long_recording_is_repaired_as_inpaint_repairs_it():
    audio = chord(35 * RATE)[:, None]
    gaps = np.array([1, 3.5, 6, 8.5, 9.5, 33])[:, None] * RATE + np.array([0, 100])
    gaps = gaps.astype(int)
    missing = flags(gaps, len(audio))

    def by(method):
        return np.concatenate(list(recording.repaired(tape(audio), listed(gaps), method)))

    np.testing.assert_array_equal(by("auto"), plc.inpaint(audio, RATE, missing))
    named = by("extrapolation")
    np.testing.assert_array_equal(named[~missing], audio[~missing])
    assert gap_snr_db(audio, named, missing) > 30


@pytest.mark.parametrize("seed", range(20))
def test_zero_runs_are_found_across_blocks(seed, monkeypatch):
    monkeypatch.setattr(recording, "_BLOCK_SAMPLES", 7)
    audio = np.repeat(np.random.default_rng(seed).random((60, 2)) < 0.2, 2, axis=0) * 1.0
    every = runs(~audio.any(axis=1))
    expected = every[every[:, 1] - every[:, 0] >= 4]
    assert [list(gap[:2]) for gap in recording.zero_runs(tape(audio), 4)] == expected.tolist()
