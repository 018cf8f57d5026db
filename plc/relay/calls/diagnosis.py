"""Says, once for each kind of trouble, why a stream does not sound as it was sent."""

from collections.abc import Callable

from plc.playout.buffer import MAX_BUFFERED_S
from plc.playout.stats import ReceiverStats
from plc.relay.config import RelayConfig
from plc.service.ledger import is_large_share, stream_title
from transports.packet import Message, wrapped_difference
from transports.rtp.payloads import with_defaults

_USUAL_RATES_HZ = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 88200, 96000)
# The timestamps are timed over this long, and taken for a usual rate if they come this near it.
_TIMED_S, _RATE_TOLERANCE = 0.9, 0.035


class Diagnosis:
    def __init__(
        self, config: RelayConfig, stats: ReceiverStats, notify: Callable[[str], None]
    ) -> None:
        self._config, self._stats, self._notify = config, stats, notify
        self._first: Message | None = None
        self._was_crowded = self._told_of_clock = self._told_of_discards = False

    def look(self, latest: Message, crowded: bool) -> None:
        """`crowded` says that the stream's buffer is filling up."""
        self._was_crowded |= crowded
        stats, name = self._stats, stream_title(latest)
        if latest.samples and not self._told_of_clock and (advice := self._wrong_clock(latest)):
            self._told_of_clock = True
            self._notify(f"{name} {advice}")
        if self._told_of_discards or not is_large_share(
            stats.packets_discarded, stats.packets_received
        ):
            return
        self._told_of_discards = True
        if self._was_crowded:
            cause = f"the sender is over {MAX_BUFFERED_S:g} s ahead of real time; give --no-pace"
        else:
            flag = "--max-delay-ms" if self._config.limits.delay_ms is None else "--delay-ms"
            cause = f"they came too late to play; give a longer {flag}, or --no-pace"
        self._notify(
            f"{name}: {stats.packets_discarded} of {stats.packets_received} packets were "
            f"discarded, as {cause}"
        )

    def _wrong_clock(self, latest: Message) -> str | None:
        """Linear PCM says nothing of its own rate, and peers disagree on the static types'."""
        first = self._first = self._first or latest
        elapsed_s, form = latest.arrival_s - first.arrival_s, latest.format
        if latest.origin is None or form.encoding not in ("s16be", "s24be") or elapsed_s < _TIMED_S:
            return None
        measured_hz = wrapped_difference(latest.timestamp, first.timestamp, 32) / elapsed_s
        rate = min(_USUAL_RATES_HZ, key=lambda usual: abs(measured_hz / usual - 1))
        if abs(measured_hz / rate - 1) > _RATE_TOLERANCE or abs(rate / form.sample_rate - 1) < 0.1:
            return None
        types = with_defaults(self._config.payloads).items()
        named = [(number, kind) for number, kind in types if kind.format == form]
        if not named:
            return None
        number, kind = named[0]
        return (
            f"runs at {rate} Hz, but its payload type is mapped to {kind}; if it sounds wrong, "
            f"give --payload-type {number}={kind._replace(sample_rate=rate)}"
        )
