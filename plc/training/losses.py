"""How wrong a fill is. Signals are (examples, samples), from streams of unit RMS."""

from functools import cache

import numpy as np
import torch

_QUIET = 3e-6  # band power that is barely heard beside audio of unit power
_FAINT = 5e-4  # frame power below which no change of level is forgiven
_LOUDNESS_EXPONENT = 0.23  # Zwicker's
_MASKED = 0.25  # share of the softer loudness within which a difference goes unheard
_ADDED_WEIGHT = 0.4  # sound that should not be there is worse than sound that is missing
# Weights of the level term, which keeps fills from going quiet wherever they are unsure. With a
# future the level is known, so it can be held to more firmly.
_LEVEL_WEIGHT, _BRIDGED_LEVEL_WEIGHT, _MUSIC_LEVEL_WEIGHT = 0.05, 0.4, 0.1
_TOO_QUIET = 0.6  # the level term's weight on a band that is too quiet; the rest is on too loud


def speech_loss(heard: torch.Tensor, truth: torch.Tensor, rate: int, bridged: bool) -> torch.Tensor:
    """Differences of loudness in auditory bands, after the model of ITU-T P.862."""
    got, wanted = (_band_powers(x, rate, 0.032, 0.07) for x in (heard, truth))
    # A frame's overall level matters less than its spectrum's shape, so most of it is forgiven.
    ratio = (wanted.sum(-1, keepdim=True) + _FAINT) / (got.sum(-1, keepdim=True) + _FAINT)
    ratio = 0.7 * ratio + 0.3 * torch.cat([ratio[:, :1], ratio[:, :-1]], dim=1)
    got, wanted = got * ratio.clamp(max=5) + _QUIET, wanted + _QUIET
    loud_got, loud_wanted = got**_LOUDNESS_EXPONENT, wanted**_LOUDNESS_EXPONENT
    masked = _MASKED * (torch.minimum(loud_got, loud_wanted) - _QUIET**_LOUDNESS_EXPONENT)
    audible = torch.relu((loud_got - loud_wanted).abs() - masked)
    excess = torch.log(got / wanted)
    added = torch.exp(1.2 * excess.clamp(max=2)) * torch.sigmoid(4 * (excess - 1))
    frames = (audible.square().mean(-1) + 1e-10).sqrt() + _ADDED_WEIGHT * (audible * added).mean(-1)
    disturbance = (10 * frames).pow(4).sum(-1) ** 0.25
    weight = _BRIDGED_LEVEL_WEIGHT if bridged else _LEVEL_WEIGHT
    return disturbance.mean() + weight * _level_error(heard, truth, rate)


def music_loss(
    heard: torch.Tensor, truth: torch.Tensor, rate: int, usual_error: torch.Tensor
) -> torch.Tensor:
    """Mostly the waveform's error, which leaves the weak bands to the level term."""
    waveform = ((heard - truth).square().sum(-1) / usual_error).mean() / (0.02 * rate)
    return waveform + _MUSIC_LEVEL_WEIGHT * _level_error(heard, truth, rate)


def _level_error(heard: torch.Tensor, truth: torch.Tensor, rate: int) -> torch.Tensor:
    got, wanted = (_band_powers(x, rate, 0.016, 0.16) + _QUIET / 10 for x in (heard, truth))
    excess = torch.log(got / wanted)
    error = torch.maximum(-_TOO_QUIET * excess, (1 - _TOO_QUIET) * excess)
    return error.mean(-1).sum(-1).mean() / 4


def _band_powers(x: torch.Tensor, rate: int, frame_s: float, step: float) -> torch.Tensor:
    frame = round(frame_s * rate / 32) * 32
    window, bands = _analysis(rate, frame, step)
    spectra = torch.fft.rfft(x.unfold(-1, frame, frame // 3) * window)
    return (spectra.real.square() + spectra.imag.square()) @ bands


@cache
def _analysis(rate: int, frame: int, step: float) -> tuple[torch.Tensor, torch.Tensor]:
    """A Hann window, and (bins, bands) triangles that are `step` apart in log(f + 500 Hz)."""
    hz = np.fft.rfftfreq(frame, 1 / rate)
    position = np.log1p(hz / 500) / step
    bands = np.maximum(0, 1 - np.abs(position[:, None] - np.arange(1, int(position[-1]) + 1)))
    bands *= np.minimum(hz / 120, 1)[:, None] ** 4  # rumble is hardly heard
    return torch.hann_window(frame), torch.tensor(bands * 16 / 3 / frame**2, dtype=torch.float32)
