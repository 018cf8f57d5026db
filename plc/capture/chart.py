"""One stream's loss, jitter and undecoded audio, on the clock of its call's recording.

That clock is the sender's, and may part from the capture's by seconds. A chart on it shows a loss
where the player has it.
"""

import json
import math
from html import escape
from typing import NamedTuple

import numpy as np

from plc.capture.survey import Record
from plc.capture.track import Track
from transports.rtp.payloads import EVENT, NOISE

_MAX_BINS, _MIN_BIN_S = 240, 0.5
_LEAST_SCALE = 10  # per cent or ms, so that a clean call looks flat
_USUAL_PACKET_S, _MAX_PACKET_S = 0.02, 0.2


class Series(NamedTuple):
    """A value for each bin."""

    lost: np.ndarray  # packets
    loss: np.ndarray  # per cent of the packets that the bin has room for
    loss_s: np.ndarray  # when the first was lost
    jitter_ms: np.ndarray  # the worst, or -1 with no packets
    undecoded: np.ndarray  # packets


def draw(tracks: list[Track], streams: list[Record], start_s: float) -> tuple[float, str]:
    """The time that a call's figures span, and their HTML. They all have the same scales."""
    placed = [_times_s(track, start_s) for track in tracks]
    span_s = max(_MIN_BIN_S, *(at_s.max() + _USUAL_PACKET_S for at_s in placed))
    every = [_series(track, at_s, span_s) for track, at_s in zip(tracks, placed, strict=True)]
    most_loss = _round_up(max(each.loss.max() for each in every))
    most_jitter = _round_up(max(each.jitter_ms.max() for each in every))
    pairs = zip(streams, every, strict=True)
    return span_s, "".join(_figure(*pair, most_loss, most_jitter) for pair in pairs)


def _times_s(track: Track, start_s: float) -> np.ndarray:
    """Each packet's time in the recording. One that is not in it keeps by those around it."""
    arrivals_s, heard_s = track.records["arrival_s"] - start_s, track.times_s()
    heard = np.flatnonzero(np.isfinite(heard_s))
    if not len(heard):
        return arrivals_s
    return arrivals_s + np.interp(np.arange(len(heard_s)), heard, (heard_s - arrivals_s)[heard])


def _series(track: Track, at_s: np.ndarray, span_s: float) -> Series:
    records, kinds = track.records, track.stream.session.payloads
    bins, missing = min(_MAX_BINS, int(span_s / _MIN_BIN_S)), np.diff(records["index"]) - 1
    # The mean, as packets that cannot be played may come in bunches, and have no other time.
    steps_s = np.diff(at_s) / (missing + 1)
    steps_s = steps_s[(steps_s >= 0) & (steps_s <= _MAX_PACKET_S)]
    packet_s = steps_s.mean() if steps_s.any() else _USUAL_PACKET_S

    def bin_of(times_s: np.ndarray) -> np.ndarray:
        return np.clip(times_s / span_s * bins, 0, bins - 1).astype(int)

    lost_s = _lost_times_s(at_s, missing, records["marker"], packet_s)
    came, lost = (np.bincount(bin_of(each), minlength=bins) for each in (at_s, lost_s))
    loss_s, jitter_ms = np.full(bins, span_s), np.full(bins, -1.0)
    np.minimum.at(loss_s, bin_of(lost_s), lost_s)
    np.maximum.at(jitter_ms, bin_of(at_s), 1000 * records["jitter_s"])
    no_audio = [number for number in kinds if kinds[number].name in (EVENT, NOISE)]
    unheard = np.isnan(track.times_s()) & ~np.isin(records["payload_type"], no_audio)
    loss = 100 * lost / np.maximum(lost + came, max(1, span_s / bins / packet_s))
    return Series(lost, loss, loss_s, jitter_ms, np.bincount(bin_of(at_s[unheard]), minlength=bins))


def _lost_times_s(
    at_s: np.ndarray, missing: np.ndarray, markers: np.ndarray, packet_s: float
) -> np.ndarray:
    """Beside a pause they follow the packet before it, unless the one that ends it is lost too."""
    before = np.repeat(np.arange(len(missing)), missing)
    counts, gaps_s = missing[before] + 1, np.diff(at_s)[before]
    ranks = np.arange(len(before)) - np.searchsorted(before, before) + 1
    steps_s = np.minimum(gaps_s / counts, packet_s)
    starts_spurt = markers.any() & ~markers[before + 1] & (gaps_s > 2 * counts * packet_s)
    return at_s[before] + ranks * steps_s + np.where(starts_spurt, gaps_s - counts * steps_s, 0)


def _figure(stream: Record, values: Series, most_loss: float, most_jitter: float) -> str:
    title = escape(f"{stream['address']} to {stream['destination']}")
    legend = f'<span>{title}</span><span class="loss">loss, 0 to {most_loss:g}%</span>'
    if stream["max_jitter_ms"] is None:
        values.jitter_ms[:] = -1
    else:
        legend += f'<span class="jitter">jitter, 0 to {most_jitter:g} ms</span>'
    if stream["packets_undecoded"]:
        legend += f'<span class="undecoded">{stream["packets_undecoded"]} not decoded</span>'
    else:
        values.undecoded[:] = 0
    line = "".join(
        f"{'L' if at and values.jitter_ms[at - 1] >= 0 else 'M'}{at} {height:.1f}h1"
        for at, height in enumerate(100 - 100 * values.jitter_ms / most_jitter)
        if values.jitter_ms[at] >= 0
    )
    data = json.dumps(np.round(values, 2).tolist(), separators=(",", ":"))
    return (
        f'<figure><figcaption>{legend}</figcaption><svg viewBox="0 -3 {len(values.loss)} 106" '
        f'preserveAspectRatio="none" role="slider" tabindex="0" data-series="{data}" '
        f'aria-label="Loss and jitter over time, {title}" aria-valuenow="0">'
        f'<path class="undecoded" d="{_bars(np.sign(values.undecoded))}"/>'
        f'<path class="loss" d="{_bars(values.loss / most_loss)}"/>'
        f'<path class="jitter" d="{line}"/><rect class="cursor" y="-3" width="1" height="106"/>'
        '<line class="playhead" y1="-3" y2="103" x1="-9" x2="-9"/></svg><output></output></figure>'
    )


def _bars(shares: np.ndarray) -> str:
    return "".join(f"M{at} 100v-{100 * shares[at]:.1f}h1V100z" for at in np.flatnonzero(shares))


def _round_up(value: float) -> float:
    decade = 10 ** math.floor(math.log10(value := max(value, _LEAST_SCALE)))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= value)
