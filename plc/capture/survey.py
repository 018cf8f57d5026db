"""A capture's calls, and the record of them that `--json` writes."""

from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from plc.capture.grouping import CapturedCall, group
from plc.capture.spool import PacketLog, Spool
from plc.capture.stream import CapturedStream
from plc.errors import InputError
from transports.capture.streams import RtpCapture, StreamReader
from transports.rtp.payloads import PayloadMap

VERSION = 1
PASSES = 2  # over the file: one for its SIP, and one for its RTP
_LISTED = 5

Record = dict[str, Any]


class Survey:
    """Making one reads the capture. With a `spool`, the packets are kept there."""

    def __init__(
        self, path: str, named: PayloadMap, spool: Spool | None, advance: Callable[[int], None]
    ) -> None:
        self._capture = capture = RtpCapture(path, named, advance)
        streams: dict[StreamReader, CapturedStream] = {}
        for sender, arrivals in capture.packets(Counter()):
            if (key := sender.stream) not in streams:
                log = PacketLog(spool) if spool else None
                streams[key] = CapturedStream(key.session, capture.refuse, log)
            for packet, arrival_s in arrivals:
                streams[key].add(packet, arrival_s)
        self.calls = group(streams.values())
        heard = {call.dialog for call in self.calls}
        dialogs = capture.dialogs.by_call_id.values()
        self._without_rtp = [dialog.call_id for dialog in dialogs if dialog not in heard]
        if not self.calls:
            raise InputError(f"{path}: {'; '.join([capture.why_nothing(), *self._silent()])}")

    def report(self) -> Record:
        """Each call's `file` is None until its audio has been written."""
        capture = self._capture
        clocks = [told for call in self.calls for each in call.streams for told in each.notices()]
        return {
            "version": VERSION,
            "calls": [self._record(call) for call in self.calls],
            "calls_without_rtp": self._without_rtp,
            "notices": [
                *capture.troubles,
                *capture.refusals,
                *clocks[:_LISTED],
                *self._silent(),
            ],
        }

    def _silent(self) -> list[str]:
        ids = self._without_rtp
        return [f"the capture has no RTP for these SIP calls: {listing(ids)}"] if ids else []

    def _record(self, call: CapturedCall) -> Record:
        dialog = call.dialog
        return {
            "call_id": dialog and dialog.call_id,
            "from": dialog and dialog.caller,
            "to": dialog and dialog.callee,
            "start": _utc(self._capture.start_s + call.first_s),
            "start_s": round(call.first_s, 6),
            "duration_s": round(call.duration_s, 6),
            "file": None,
            "streams": [
                stream.record(call.first_s) | {"channel": channel + 1}
                for stream, channel in zip(call.streams, call.channels(), strict=True)
            ],
        }


def listing(names: list[str]) -> str:
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + f" and {more} more" * (more > 0)


def _utc(time_s: float) -> str | None:
    try:
        moment = datetime.fromtimestamp(time_s, UTC)
    except (ValueError, OverflowError, OSError):  # the capture's clock is nonsense
        return None
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
