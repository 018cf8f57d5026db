"""Says, once for each kind of trouble, why a stream does not sound as it was sent."""

from collections.abc import Callable

from plc.playout.buffer import MAX_BUFFERED_S
from plc.playout.stats import ReceiverStats
from plc.relay.config import RelayConfig
from plc.service.ledger import is_large_share, stream_title
from transports.packet import Message
from transports.rtp.clock import Pace
from transports.rtp.payloads import rate_advice, with_defaults


class Diagnosis:
    """Looks at one stream now and then."""

    def __init__(
        self, config: RelayConfig, stats: ReceiverStats, notify: Callable[[str], None]
    ) -> None:
        self._config, self._stats, self._notify = config, stats, notify
        self._pace: Pace | None = None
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
        """Peers disagree on the rates of the static types of linear PCM."""
        form = latest.format
        if latest.origin is None or form.encoding not in ("s16be", "s24be"):
            return None
        pace = self._pace = self._pace or Pace(form.sample_rate)
        pace.observe(latest.timestamp, latest.arrival_s)
        if not (rate := pace.wrong_hz):
            return None
        for number, kind in with_defaults(self._config.payloads).items():
            if kind.format == form:
                advice = rate_advice(number, kind, rate)
                return f"runs at {rate} Hz, but its payload type is mapped to {kind}; {advice}"
        return None
