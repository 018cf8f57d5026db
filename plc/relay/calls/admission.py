"""Which call a message belongs to, and the calls that are turned away."""

from collections import Counter
from collections.abc import Callable

from plc.service.ledger import stream_title
from plc.service.notices import Notices
from transports.packet import Message


def call_key(message: Message) -> int:
    return message.stream_id if message.origin is None else message.origin.call


class Refusals:
    """Counts the packets of calls past `--max-streams`, and says so once a call."""

    def __init__(self, most: int, dropped: Counter[str], notify: Callable[[str], None]) -> None:
        self._most, self._dropped, self._notices = most, dropped, Notices(notify)

    def add(self, message: Message) -> None:
        self._dropped["over_capacity"] += 1
        self._notices.tell(
            call_key(message),
            f"{stream_title(message)} is refused, as {self._most} calls are running; "
            "give a higher --max-streams",
            message.arrival_s,
        )
