"""Makes varied streams, and loss for them, from folders of speech and music."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from plc.errors import InputError

_SECONDS = 6
_SYNTHETIC_SHARE = 0.12  # of music: plain partials, which recordings of ensembles lack


@dataclass
class Stream:
    speech: bool
    rate: int
    audio: np.ndarray
    packet: int
    lost: np.ndarray


def recordings(folder: Path) -> list[Path]:
    found = sorted(p for p in folder.rglob("*") if p.suffix in (".wav", ".flac", ".ogg"))
    if not found:
        raise InputError(f"{folder} holds no .wav, .flac or .ogg file")
    return found


def speech_stream(files: list[Path], rng: np.random.Generator) -> Stream:
    rate = int(rng.choice((8000, 16000, 48000), p=(0.12, 0.84, 0.04)))
    audio = _excerpt(files, rate, rng.uniform(0.85, 1.15), rng)
    if rng.random() < 0.25:
        audio = _in_a_room(audio, rate, rng)
    audio = signal.lfilter([1, rng.uniform(-0.4, 0.4)], [1, rng.uniform(-0.4, 0.3)], audio)
    noise = signal.lfilter([1], [1, -rng.uniform(0.3, 0.99)], rng.normal(size=len(audio)))
    audio += noise / noise.std() * audio.std() * 10 ** (rng.uniform(-75, -22) / 20)
    packet = rate // int(rng.choice((50, 100), p=(0.92, 0.08)))
    return _with_loss(True, rate, audio, packet, rng)


def music_stream(files: list[Path], rng: np.random.Generator) -> Stream:
    rate, packet = ((44100, 512), (16000, 320))[rng.integers(2)]
    if rng.random() < _SYNTHETIC_SHARE:
        audio = _partials(rate, rng)
    else:
        audio = _excerpt(files, rate, rng.uniform(0.8, 1.25), rng)
    return _with_loss(False, rate, audio, packet, rng)


def _excerpt(files: list[Path], rate: int, speed: float, rng: np.random.Generator) -> np.ndarray:
    pieces, wanted = [], _SECONDS * rate
    while wanted > 0:
        with soundfile.SoundFile(files[rng.integers(len(files))]) as file:
            ratio = Fraction(rate / file.samplerate / speed).limit_denominator(24)
            count = int(wanted / ratio) + 1
            file.seek(int(rng.integers(max(1, file.frames - count))))
            piece = file.read(count, always_2d=True).mean(axis=1)
        if len(piece):
            pieces.append(signal.resample_poly(piece, ratio.numerator, ratio.denominator))
            wanted -= len(pieces[-1])
    return np.concatenate(pieces)[: _SECONDS * rate]


def _in_a_room(audio: np.ndarray, rate: int, rng: np.random.Generator) -> np.ndarray:
    times_s = np.arange(rate // 4) / rate
    echo = rng.normal(size=len(times_s)) * np.exp(-times_s / rng.uniform(0.01, 0.06))
    echo *= 10 ** (rng.uniform(-22, -5) / 20) / np.linalg.norm(echo)
    echo[0] = 1
    return signal.fftconvolve(audio, echo)[: len(audio)]


def _partials(rate: int, rng: np.random.Generator) -> np.ndarray:
    """Overlapping notes, held or struck, with or without vibrato."""
    audio = rng.normal(size=_SECONDS * rate) * 10 ** rng.uniform(-4.5, -2.5)
    vibrato = rng.choice((0, 0.01)) * rng.random()
    for start in rng.integers(-rate, len(audio) - rate // 2, rng.integers(2, 16)).clip(0):
        times_s = np.arange(min(3 * rate, len(audio) - start)) / rate
        warped_s = times_s + vibrato * np.sin(35 * times_s) / 35
        pitch_hz = 55 * 2 ** rng.uniform(0, 4.5)
        for number in range(1, min(int(rng.integers(2, 16)), int(rate / 2 / pitch_hz))):
            envelope = np.exp(-times_s * rng.uniform(0.2, 3)) * np.minimum(1, 5 * times_s[::-1])
            wave = np.sin(2 * np.pi * number * pitch_hz * warped_s)
            audio[start:][: len(wave)] += rng.random() / number * envelope * wave
    return audio


def _with_loss(
    speech: bool, rate: int, audio: np.ndarray, packet: int, rng: np.random.Generator
) -> Stream:
    lost = np.zeros(len(audio) // packet, bool)
    spacing, index = rng.choice((3, 7, 12)) * max(1, rate / packet / 90), rate // packet // 10
    while index < len(lost) - 14:
        burst = rng.choice((1, 2, 3, 5, 9), p=(0.56, 0.17, 0.12, 0.1, 0.05))
        lost[index : index + burst] = True
        index += burst + rng.geometric(1 / spacing)
    return Stream(speech, rate, audio * 0.5 / (np.abs(audio).max() + 1e-9), packet, lost)
