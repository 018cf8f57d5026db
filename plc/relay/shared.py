"""What the source, the calls and the outputs of a relay have in common, in each process."""

import socket
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import lru_cache

from plc.relay.config import RelayConfig
from plc.service.ledger import Record, stream_title
from plc.service.notices import Notices
from transports.packet import Message


class Shared(ExitStack):
    """It closes all that they have opened.

    `notify` gets the lines that the user should see, and `retire` the record of each stream that
    has ended. `dropped` counts, by reason, what could not be used or sent.
    """

    def __init__(
        self, config: RelayConfig, notify: Callable[[str], None], retire: Callable[[Record], None]
    ) -> None:
        super().__init__()
        self.config, self.notify, self.retire = config, notify, retire
        self.notify_once = lru_cache(notify)
        self.dropped: Counter[str] = Counter()
        self.stopped: Callable[[], bool] = lambda: False
        self.reply_link: socket.socket | None = None  # where RTP came in, for `--to reply`
        self._refusals = Notices(notify)

    def refuse(self, message: Message) -> None:
        """Count a packet of a call past `--max-streams`, and say so once a call."""
        self.dropped["over_capacity"] += 1
        notice = (
            f"{stream_title(message)} is refused, as {self.config.max_streams} calls are running; "
            "give a higher --max-streams"
        )
        self._refusals.tell(message.call, notice, message.arrival_s)
