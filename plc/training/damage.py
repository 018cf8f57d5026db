"""Dropouts as they reach an editor, and silences that are meant. The codecs need ffmpeg."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from numpy.random import Generator
from scipy.signal import butter, lfilter, resample_poly

# The file's suffix, ffmpeg's encoder, and kb/s for one channel at 44.1 kHz and at 16 kHz.
CODECS = {
    "mp3": ("mp3", "libmp3lame", 96, 48),
    "aac": ("m4a", "aac", 96, 48),
    "opus": ("opus", "libopus", 64, 32),
}


def to_16_bits(x: np.ndarray) -> np.ndarray:
    return np.rint(x * 32768).clip(-32768, 32767) / 32768


def place_gaps(
    samples: int, rate: int, rng: Generator, lengths_ms: tuple[float, float], every_s: float
) -> np.ndarray:
    """(gaps, 2) ranges at random places, whose lengths are even on a log scale."""
    starts = np.arange(0.3, samples / rate - 0.3 - every_s / 2, every_s)
    starts += rng.uniform(0, every_s / 2, len(starts))
    lengths = np.exp(rng.uniform(np.log(lengths_ms[0]), np.log(lengths_ms[1]), len(starts))) / 1000
    starts = np.rint(starts * rate).astype(int)
    return np.column_stack([starts, starts + np.ceil(lengths * rate).astype(int)])


def damage(
    clean: np.ndarray, rate: int, gaps: np.ndarray, kind: str, rng: Generator, quality: float = 1
) -> np.ndarray:
    """Mono `clean` with the `gaps` lost as `kind` says. `quality` scales a codec's bit rate."""
    x = clean.copy()
    for start, stop in gaps:
        x[start:stop] = x[start - 1] if kind == "hold" else 0.0
    if kind == "dither":
        x += rng.triangular(-1, 0, 1, len(x)) / 32768
    elif kind == "resampled":
        other = 44_100 if rate == 48_000 else 48_000
        x = resample_poly(resample_poly(x, other, rate), rate, other)[: len(x)]
    elif kind == "filtered":
        corner_hz = 20 * 6 ** rng.random()
        x = lfilter(*butter(rng.integers(1, 3), corner_hz, "highpass", fs=rate), x)
    elif kind in CODECS:
        x = _coded(x, rate, kind, quality)
    return to_16_bits(x)


def _coded(x: np.ndarray, rate: int, codec: str, quality: float) -> np.ndarray:
    suffix, encoder, wide, narrow = CODECS[codec]
    bits = round(1000 * quality * (wide if rate > 24_000 else narrow))
    with tempfile.TemporaryDirectory() as folder:
        source, packed = Path(folder, "in.wav"), Path(folder, f"out.{suffix}")
        soundfile.write(source, x, rate, "FLOAT")
        ffmpeg: list[str | Path] = ["ffmpeg", "-v", "error", "-i"]
        # At 48 kHz ffmpeg takes Opus's delay off exactly.
        options = ["-c:a", encoder, "-b:a", str(bits), *["-ar", "48000"] * (codec == "opus")]
        subprocess.run([*ffmpeg, source, *options, packed], check=True)
        decode = [*ffmpeg, packed, "-ar", str(rate), "-f", "f64le", "-"]
        decoded = np.frombuffer(subprocess.run(decode, check=True, capture_output=True).stdout)
    return np.pad(decoded, (0, max(0, len(x) - len(decoded))))[: len(x)]


def faded_edits(clean: np.ndarray, rate: int, rng: Generator) -> np.ndarray:
    """`clean` with silences of 5 to 300 ms, each between fades of 3 to 30 ms."""
    gain = np.ones(len(clean))
    for start, stop in place_gaps(len(clean), rate, rng, (5, 300), 0.9):
        fade = np.exp(rng.uniform(*np.log([0.003, 0.03]))) * rate
        ramp = np.interp(
            np.arange(len(clean)), [start - fade, start, stop, stop + fade], [1, 0, 0, 1]
        )
        gain *= [ramp, np.sin(ramp * np.pi / 2), np.sin(ramp * np.pi / 2) ** 2][rng.integers(3)]
    return clean * gain


def gated_drums(samples: int, rate: int, rng: Generator) -> np.ndarray:
    """Synthesised hits, each shut off before the next by a gate with a release of 0 to 10 ms."""
    beat = round(rng.uniform(0.1, 0.35) * rate)
    t, hits = np.arange(beat) / rate, []
    release_s = rng.choice([1e-6, 0.001, 0.003, 0.01])
    for _ in range(samples // beat + 1):
        shut_s = rng.uniform(0.4, 0.95) * beat / rate
        noise = lfilter([1], [1, -rng.uniform(-0.5, 0.95)], rng.standard_normal(beat))
        body = np.sin(2 * np.pi * rng.uniform(50, 250) * t * (1 + np.exp(-t / 0.02)))
        hit = rng.random() * body + rng.random() ** 2 * noise / noise.std() / 2
        hit *= np.exp(-rng.uniform(1.5, 4) * t / shut_s) * ((shut_s - t) / release_s).clip(0, 1)
        hits.append(rng.uniform(0.4, 0.8) * hit / np.abs(hit).max())
    return np.concatenate(hits)[:samples]
