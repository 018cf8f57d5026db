"""Which call a message belongs to, and the calls that are turned away."""

from collections import Counter, OrderedDict
from collections.abc import Callable

from plc.service.ledger import stream_title
from transports.packet import Message

_REMEMBERED_CALLS = 4096
# So many calls are named at once, and then one a second, so that a flood does not fill the log.
_NOTICES_AT_ONCE = 20


def call_key(message: Message) -> int:
    return message.stream_id if message.origin is None else message.origin.call


class Refusals:
    """Counts the packets of calls past `--max-streams`, and says so once a call."""

    def __init__(self, most: int, dropped: Counter[str], notify: Callable[[str], None]) -> None:
        self._most, self._dropped, self._notify = most, dropped, notify
        self._told: OrderedDict[int, None] = OrderedDict()
        self._allowed_from_s = float("-inf")

    def add(self, message: Message) -> None:
        self._dropped["over_capacity"] += 1
        key, now_s = call_key(message), message.arrival_s
        if key in self._told or now_s < self._allowed_from_s:
            return
        self._allowed_from_s = max(self._allowed_from_s, now_s - _NOTICES_AT_ONCE) + 1
        self._told[key] = None
        if len(self._told) > _REMEMBERED_CALLS:
            self._told.popitem(last=False)
        self._notify(
            f"{stream_title(message)} is refused, as {self._most} calls are running; "
            "give a higher --max-streams"
        )
