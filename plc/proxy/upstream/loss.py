"""A phone's loss, as rtpengine's counts show it."""

from itertools import pairwise
from statistics import mode
from typing import NamedTuple

from plc.service.ledger import Record

_RATES_PER_S = tuple(1000 / ms for ms in (120, 100, 80, 60, 50, 40, 30, 20, 10))
_MOST_PER_S = 400  # numbers that rise faster have jumped


class Count(NamedTuple):
    """What rtpengine has had from one phone by `time_s`."""

    time_s: float
    packets: int
    size: int
    numbered: dict[int, tuple[int, int]]  # by SSRC, the packets and the last sequence number
    is_in_kernel: bool  # then the counts rise only once a second
    reported: int | None = None  # its loss, where RTCP shares the port and so spoils the counts


class Loss(NamedTuple):
    """`lost` may be too high by `doubt`."""

    lost: float
    expected: float
    doubt: int = 0


def count_of(figures: Record, tag: str, line: int, now_s: float) -> Count:
    """From the reply to `query`. rtpengine 10.5 gives no sequence numbers."""
    media = figures["tags"][tag]["medias"][line]
    stream = media["streams"][0]
    senders = stream.get("ingress SSRCs") or media.get("ingress SSRCs", ())
    numbered = {each["SSRC"]: (each["packets"], each["last RTP seq"]) for each in senders}
    stats, flags = stream["stats"], stream["flags"]
    is_in_kernel = "kernelized" in flags and "no kernel support" not in flags
    reports = figures.get("SSRC", {}) if "rtcp-mux" in media["flags"] else {}
    reported = reports.get(str(stream.get("SSRC")), {}).get("cumulative loss")
    return Count(now_s, stats["packets"], stats["bytes"], numbered, is_in_kernel, reported)


def by_numbers(counts: list[Count]) -> Loss:
    """A pause uses no sequence numbers, and a key press uses one for each of its packets."""
    came = expected = 0
    for before, after in pairwise(counts):
        for ssrc in before.numbered.keys() & after.numbered.keys():
            (packets, first), (more, last) = before.numbered[ssrc], after.numbered[ssrc]
            step = (last - first + 2**15) % 2**16 - 2**15
            if abs(step) <= _MOST_PER_S * (after.time_s - before.time_s + 1):
                # rtpengine 12.5 counts a packet that it transcodes twice, under its SSRC.
                came += min(more - packets, after.packets - before.packets)
                expected += step
    return Loss(expected - came, expected, 1)


def by_reports(counts: list[Count], usual_per_s: float) -> Loss:
    """The figure rises with each hole, and is set back by each of the phone's own reports."""
    figures = [each.reported for each in counts if each.reported is not None]
    lost = sum(max(after - before, 0) for before, after in pairwise(figures))
    return Loss(lost, usual_per_s * (counts[-1].time_s - counts[0].time_s), 1)


def by_rate(counts: list[Count], usual_per_s: float) -> Loss:
    """The packets that the time calls for and that have not come, whatever the cause."""
    seconds, came = counts[-1].time_s - counts[0].time_s, counts[-1].packets - counts[0].packets
    expected = seconds * _rate(came / seconds, usual_per_s) if came > 0 else 0
    return Loss(expected - came, expected)


def by_steady_rate(counts: list[Count], usual_per_s: float) -> Loss:
    """As `by_rate`, from counts so close together that pauses and key presses can be left out."""
    if counts[-1].is_in_kernel:
        rises = [after for before, after in pairwise(counts) if after.packets > before.packets]
        counts = [each._replace(time_s=round(each.time_s - rises[0].time_s)) for each in rises]
    steps = [
        (b.time_s - a.time_s, b.packets - a.packets, b.size - a.size) for a, b in pairwise(counts)
    ]
    sizes = [size / packets for _, packets, size in steps if packets]
    if not sizes:
        return Loss(0, 0)
    # Where audio has one size, a packet of another is a key press or comfort noise.
    usual = mode(sizes)
    is_even = sizes.count(usual) > len(sizes) / 2
    odd = [
        not packets
        or packets < 0.4 * usual_per_s * seconds
        or (is_even and size / packets != usual)
        for seconds, packets, size in steps
    ]
    kept = [k for k in range(len(steps)) if not any(odd[max(k - 1, 0) : k + 2])]
    seconds, came = (sum(steps[k][field] for k in kept) for field in (0, 1))
    if not seconds:
        return Loss(0, 0)
    expected = seconds * _rate(came / seconds, usual_per_s)
    # Jitter moves a packet across each end of each stretch.
    return Loss(expected - came, expected, 1 + sum(k - 1 not in kept for k in kept))


def _rate(seen_per_s: float, usual_per_s: float) -> float:
    """What a phone sends, given what came. It need not keep to the packet length in the SDP."""
    for rate in _RATES_PER_S:
        if abs(seen_per_s - rate) < 0.03 * rate and rate != usual_per_s:
            return rate
    if 0.5 * usual_per_s < seen_per_s < 1.4 * usual_per_s:
        return usual_per_s
    return next((rate for rate in _RATES_PER_S if rate >= seen_per_s), seen_per_s)
