"""How wrong a fill is. Signals are (examples, samples), from streams of unit power."""

from functools import cache

import numpy as np
import torch

# The loudness model follows ITU-T P.862. Its powers are densities a Bark, over that at 0 dB SPL.
_STREAM_POWER = 8e8  # of a whole stream, at the level of listening
_BARK_BANDS, _TOP_HZ = 49, 8000
_LOUDNESS_EXPONENT, _SONES = 0.23, 0.187  # Zwicker's law
_MASKED = 0.25  # share of the softer loudness within which a difference goes unheard
_FAINT_FRAME, _FAINT_BAND = 5e3, 50  # powers below which a ratio means nothing
_WORST = 45.0  # a frame's disturbance counts up to this
_ADDED_WEIGHT = 0.15  # sound that should not be there is worse than sound that is missing
_STRESS = 1.5  # above 1, a bad gap counts for more than two that are half as bad
# Weights of the level term, which keeps fills from going quiet wherever they are unsure. With a
# future the level is known, so it can be held to more firmly.
_ONE_SIDED_LEVEL, _TWO_SIDED_LEVEL, _MUSIC_LEVEL = 0.5, 1.6, 0.4
_TOO_QUIET = 0.46  # the level term's weight on a band that is too quiet; the rest is on too loud
_QUIET = 3e-7  # band power below which the level term sees nothing


def speech_loss(heard: torch.Tensor, truth: torch.Tensor, rate: int, bridged: bool) -> torch.Tensor:
    """Differences of loudness in auditory bands, and of level."""
    differing, added = (_over_time(frames) for frames in disturbances(heard, truth, rate))
    weight = _TWO_SIDED_LEVEL if bridged else _ONE_SIDED_LEVEL
    return differing + _ADDED_WEIGHT * added + weight * _level_error(heard, truth, rate)


def music_loss(heard: torch.Tensor, truth: torch.Tensor, rate: int) -> torch.Tensor:
    """The waveform's error in dB, which leaves the weak bands to the level term."""
    error = (heard - truth).square().sum(-1) / truth.square().sum(-1).add(1e-3)
    return torch.log(error + 1e-3).mean() + _MUSIC_LEVEL * _level_error(heard, truth, rate)


def disturbances(
    heard: torch.Tensor, truth: torch.Tensor, rate: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """(examples, frames) of all that differs audibly, and of what was added."""
    gather, widths, threshold = _bark_bands(rate)
    got, wanted = (_spectra(x, rate, 0.032) @ gather for x in (heard, truth))
    # A frame's overall level matters less than its spectrum's shape, so most of it is forgiven.
    total = wanted.sum(-1, keepdim=True)
    ratio = (total + _FAINT_FRAME) / (got.sum(-1, keepdim=True) + _FAINT_FRAME)
    ratio = 0.75 * ratio + 0.25 * torch.cat([ratio[:, :1], ratio[:, :-1]], dim=1)
    got = got * ratio.clamp(3e-4, 5)
    unheard = (2 * threshold) ** _LOUDNESS_EXPONENT
    loud_got, loud_wanted = (
        _SONES * _compressed(x + threshold).sub(unheard).relu() for x in (got, wanted)
    )
    masked = _MASKED * torch.minimum(loud_got, loud_wanted)
    audible = ((loud_got - loud_wanted).abs() - masked).relu() * widths
    excess = 1.2 * torch.log((got + _FAINT_BAND) / (wanted + _FAINT_BAND))
    stress = torch.exp(excess.clamp(max=np.log(12))) * torch.sigmoid(5 * (excess - np.log(3)))
    softening = ((total[..., 0] + 1e5) / 1e7) ** 0.04
    differing = (audible.square().sum(-1) * widths.sum() + 1e-6).sqrt()
    return differing / softening, (audible * stress).sum(-1) / softening


def _over_time(frames: torch.Tensor) -> torch.Tensor:
    """The worst frames of a gap decide how bad it is."""
    limited = torch.tanh(frames / _WORST) * (_WORST / 10)
    return ((limited.square().square().sum(-1) * 1.5 + 1e-8) ** (_STRESS / 4)).mean()


def _compressed(x: torch.Tensor) -> torch.Tensor:
    return torch.exp(_LOUDNESS_EXPONENT * torch.log(x))  # several times quicker than **


def _level_error(heard: torch.Tensor, truth: torch.Tensor, rate: int) -> torch.Tensor:
    got, wanted = (_spectra(x, rate, 0.016) @ _broad_bands(rate) + _QUIET for x in (heard, truth))
    excess = torch.log(got / wanted)
    error = torch.maximum(-_TOO_QUIET * excess, (1 - _TOO_QUIET) * excess)
    return error.mean(-1).sum(-1).mean() / 3


def _frame(rate: int, frame_s: float) -> int:
    return round(frame_s * rate / 32) * 32


def _spectra(x: torch.Tensor, rate: int, frame_s: float) -> torch.Tensor:
    """(examples, frames, 2 bins) squared real and imaginary parts. They sum to the mean square."""
    frame = _frame(rate, frame_s)
    window = torch.hann_window(frame) * (16 / 3) ** 0.5 / frame
    halves = x[:, : x.shape[1] // (frame // 2) * (frame // 2)].unflatten(1, (-1, frame // 2))
    frames = torch.cat([halves[:, :-1], halves[:, 1:]], dim=2)
    spectra = torch.view_as_real(torch.fft.rfft(frames * window))
    return (spectra * spectra).flatten(2)


@cache
def _broad_bands(rate: int) -> torch.Tensor:
    """(2 bins, bands) triangles that are even in log(f + 500 Hz)."""
    hz = np.fft.rfftfreq(_frame(rate, 0.016), 1 / rate)
    position = np.log1p(hz / 500) / 0.16
    bands = np.maximum(0, 1 - np.abs(position[:, None] - np.arange(1, int(position[-1]) + 1)))
    return (
        torch.tensor(bands * np.minimum(hz / 120, 1)[:, None] ** 4).float().repeat_interleave(2, 0)
    )


@cache
def _bark_bands(rate: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """(2 bins, bands) from spectra to densities; each band's width in Bark; its threshold."""
    hz = np.fft.rfftfreq(_frame(rate, 0.032), 1 / rate)

    def bark(hz: np.ndarray) -> np.ndarray:  # Zwicker and Terhardt's formula
        return 13 * np.arctan(0.00076 * hz) + 3.5 * np.arctan((hz / 7500) ** 2)

    spans = bark(hz + hz[1] / 2) - bark(hz - hz[1] / 2)
    place = ((bark(hz) + 16) ** 0.2 - 16**0.2) / ((bark(np.array(_TOP_HZ)) + 16) ** 0.2 - 16**0.2)
    band = (place * _BARK_BANDS).astype(int)
    members = band[:, None] == np.unique(band[(band > 0) & (band < _BARK_BANDS)])
    widths = spans @ members
    khz = hz @ members / members.sum(axis=0) / 1000
    threshold_db = 3.64 * khz**-0.8 - 6.5 * np.exp(-0.6 * (khz - 3.3) ** 2) + 1e-3 * khz**4
    passed = hz**4 / (hz**4 + 100**4)  # rumble is hardly heard
    gather = (_STREAM_POWER * passed[:, None] * members / widths).repeat(2, axis=0)
    threshold = 10 ** (threshold_db / 10)
    return (
        torch.tensor(gather).float(),
        torch.tensor(widths).float(),
        torch.tensor(threshold).float(),
    )
