"""The built-in clip: four bars of a sung line over plucked chords and a bass, all synthesised."""

import numpy as np
from scipy.signal import fftconvolve, lfilter

NAME = "the built-in clip"
SAMPLE_RATE = 32_000
DURATION_S = 8.0
_BEAT_S = 0.46
_HIGHEST_PARTIAL_HZ = 12_000
# MIDI notes. A bar has a bass note and four chord tones; the melody has (note, beats).
_BARS = (
    (45, (57, 60, 64, 71)),
    (41, (57, 60, 65, 67)),
    (43, (55, 59, 62, 69)),
    (48, (55, 60, 64, 67)),
)
_PICKING = (0, 1, 2, 3, 1, 2, 3, 2)
_MELODY = (
    *((69, 1.5), (72, 0.5), (76, 1.0), (74, 1.0)),
    *((72, 1.5), (69, 0.5), (72, 2.0)),
    *((71, 1.0), (74, 1.0), (71, 0.5), (69, 0.5), (67, 1.0)),
    *((72, 3.5),),
)
# An open vowel's resonances: (centre in Hz, width in Hz, gain).
_FORMANTS = ((750, 260, 1.0), (1150, 240, 0.6), (2900, 380, 0.22), (3900, 500, 0.1))


def synthesise() -> np.ndarray:
    """Float32 (samples, 1) on the 16-bit grid, the same at every call."""
    random = np.random.default_rng(0)
    mix = np.zeros(round(DURATION_S * SAMPLE_RATE))

    def add(beat: float, sound: np.ndarray) -> None:
        start = round(beat * _BEAT_S * SAMPLE_RATE)
        mix[start : start + len(sound)] += sound[: len(mix) - start]

    for bar, (bass, chord) in enumerate(_BARS):
        add(4 * bar, 0.8 * _pluck(bass, 2.2, random))
        for step, tone in enumerate(_PICKING):
            add(4 * bar + step / 2, random.uniform(0.3, 0.45) * _pluck(chord[tone], 1.5, random))
    add(0.05, 0.5 * _voice(random))
    mix = _in_a_room(mix, random) * _ramps(len(mix), 0.005, 0.4)
    mix = 0.7 * mix / np.abs(mix).max() + random.normal(0, 1e-4, len(mix))
    return (np.rint(mix * 32768) / 32768).astype(np.float32)[:, None]


def _hertz(note: float | np.ndarray) -> np.ndarray:
    return 440 * np.exp2((np.asarray(note) - 69) / 12)


def _ramps(samples: int, rise_s: float, fall_s: float) -> np.ndarray:
    time_s = np.arange(samples) / SAMPLE_RATE
    return np.minimum(1, np.minimum(time_s / rise_s, time_s[::-1] / fall_s))


def _pluck(note: int, duration_s: float, random: np.random.Generator) -> np.ndarray:
    """A slightly stiff string, whose high partials die first."""
    time_s = np.arange(round(duration_s * SAMPLE_RATE), dtype=np.float32) / SAMPLE_RATE
    sound = np.zeros(len(time_s))
    for k in range(1, 25):
        hertz = float(_hertz(note)) * k * (1 + 4e-5 * k * k)
        if hertz < _HIGHEST_PARTIAL_HZ:
            level = abs(np.sin(0.6 * k)) / k**1.3
            phase = 2 * np.pi * hertz * time_s + random.uniform(0, 2 * np.pi)
            sound += level * np.exp(-(1.5 + 0.45 * k) * time_s) * np.sin(phase)
    return sound * _ramps(len(sound), 0.003, 0.2)


def _voice(random: np.random.Generator) -> np.ndarray:
    """Harmonics under fixed formants, with glides, a vibrato that grows, and breath."""
    notes, beats = np.array(_MELODY).T
    lengths = np.rint(beats * _BEAT_S * SAMPLE_RATE).astype(int)
    age_s = np.concatenate([np.arange(length) for length in lengths]) / SAMPLE_RATE
    glide = np.exp(-1 / (0.02 * SAMPLE_RATE))
    pitch = notes[0] + lfilter([1 - glide], [1, -glide], np.repeat(notes - notes[0], lengths))
    vibrato = np.sin(2 * np.pi * 5.4 * np.arange(len(pitch)) / SAMPLE_RATE)
    hertz = _hertz(pitch + 0.2 * np.minimum(1, age_s / 0.6) * vibrato)
    phase = 2 * np.pi * np.cumsum(hertz) / SAMPLE_RATE
    sound = random.normal(0, 0.004, len(pitch))
    for k in range(1, int(_HIGHEST_PARTIAL_HZ / hertz.max()) + 1):
        level = sum(gain / (1 + ((k * hertz - mid) / width) ** 2) for mid, width, gain in _FORMANTS)
        sound += (level + 0.5 / k**3) / k**0.7 * np.sin(k * phase)
    swell = np.concatenate([0.55 + 0.45 * _ramps(length, 0.07, 0.1) for length in lengths])
    return sound * swell * _ramps(len(sound), 0.08, 0.5)


def _in_a_room(dry: np.ndarray, random: np.random.Generator) -> np.ndarray:
    time_s = np.arange(SAMPLE_RATE) / SAMPLE_RATE
    echo = random.normal(size=len(time_s)) * np.exp(-6 * time_s) * (time_s > 0.015)
    return dry + 0.25 * fftconvolve(dry, echo / np.linalg.norm(echo))[: len(dry)]
