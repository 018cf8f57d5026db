"""What overheard SIP says of RTP: which call a stream is part of, and what its types mean."""

import bisect
import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_address
from operator import attrgetter
from typing import NamedTuple

from transports.errors import TransportError
from transports.packet import Address
from transports.rtp.payloads import PayloadMap, PayloadType, with_defaults
from transports.signalling.sdp import NO_ADDRESS, MediaSection, is_encrypted, media_sections
from transports.signalling.sip import SipMessage

MAX_DIALOGS = 100_000
_MAX_ADDRESSES, _MAX_DESCRIPTIONS, _RIVALS = 64, 32, 16
# RTP that starts this long after a call's end is no longer that call's.
_AFTER_END_S = 2.0
_NOT_ACCEPTABLE = (415, 488, 606)
_CALL_METHODS = ("INVITE", "ACK", "PRACK", "UPDATE", "BYE")


class _Description(NamedTuple):
    """What one SDP says of one address."""

    time_s: float
    transaction: tuple[str, str]
    by_caller: bool
    is_audio: bool
    is_srtp: bool
    has_keys: bool
    payloads: tuple[tuple[int, PayloadType], ...]


@dataclass(slots=True, eq=False)
class ObservedDialog:
    """All that has one Call-ID. `began_s` is minus infinity if its first INVITE was not heard."""

    call_id: str
    caller: str
    callee: str
    caller_tag: str
    number: int
    began_s: float = -math.inf
    ended_s: float = math.inf
    is_answered: bool = True
    media: dict[Address, list[_Description]] = field(default_factory=dict)


class Session(NamedTuple):
    """How to read what goes from `source` to `destination`. `from_caller` is None with no SIP."""

    source: Address
    destination: Address
    payloads: PayloadMap
    dialog: ObservedDialog | None = None
    from_caller: bool | None = None
    is_encrypted: bool = False


class SipObserver:
    """The dialogs of overheard SIP, all of which it must `hear` before it is asked.

    The `named` types win over any SDP's.
    """

    def __init__(self, named: PayloadMap) -> None:
        self.by_call_id: dict[str, ObservedDialog] = {}
        self._named, self._usual = named, with_defaults(named)
        self._by_address: dict[Address, list[ObservedDialog]] = {}  # in the order that they began

    def hear(self, time_s: float, message: SipMessage) -> None:
        dialog = self.by_call_id.get(message.call_id)
        if message.method not in _CALL_METHODS:
            return
        if dialog is None:
            if message.method != "INVITE" and not message.sdp:
                return
            dialog = self._begin(time_s, message)
        transaction, status = (message.sender_tag, message.cseq), message.status
        if message.method == "BYE":
            dialog.ended_s = min(dialog.ended_s, time_s)
        elif message.method == "INVITE" and not dialog.is_answered:
            # A refusal ends the call, unless it is tried again, as with a password.
            dialog.ended_s = time_s if status and status >= 300 else math.inf
            dialog.is_answered = status is not None and 200 <= status < 300
        if status in _NOT_ACCEPTABLE:  # the offer is void
            for heard in dialog.media.values():
                heard[:] = [each for each in heard if each.transaction != transaction]
        elif status is None or status < 300:
            by_caller = (message.sender_tag == dialog.caller_tag) == (status is None)
            for address, sections in _by_address(message.sdp).items():
                self._add(dialog, address, _describe(time_s, transaction, by_caller, sections))

    def describes(self, address: Address) -> bool:
        return address in self._by_address

    def changes(self) -> deque[tuple[float, Address]]:
        """The times, in order, from which an address may have another `Session`."""
        found = set()
        for address, dialogs in self._by_address.items():
            for dialog in dialogs:
                found.add((dialog.began_s, address))
                found.update((each.time_s, address) for each in dialog.media[address][1:])
        return deque(sorted(found))

    def session(self, source: Address, destination: Address, time_s: float) -> Session:
        """Behind a NAT only one of the two addresses is in any SDP, and that is enough."""
        dialog = max(
            (*self._dialogs_at(source, time_s), *self._dialogs_at(destination, time_s)),
            key=lambda each: (
                bool(each.media.get(source) and each.media.get(destination)),
                each.began_s,
                each.number,
            ),
            default=None,
        )
        if dialog is None:
            return Session(source, destination, self._usual)
        sending, receiving = dialog.media.get(source, []), dialog.media.get(destination, [])
        ends = [_in_force(heard, time_s) for heard in (sending, receiving) if heard]
        # The numbers are the receiver's to choose (RFC 3264, 5.1), so its word comes last.
        described = (*sending, *receiving, ends[-1])
        payloads = dict(pair for each in described for pair in each.payloads)
        if ends[-1].is_audio:
            payloads = with_defaults(payloads | self._named)
        from_caller = ends[-1].by_caller != bool(receiving)
        return Session(source, destination, payloads, dialog, from_caller, is_encrypted(ends))

    def _begin(self, time_s: float, message: SipMessage) -> ObservedDialog:
        number = len(self.by_call_id)
        if number >= MAX_DIALOGS:
            raise TransportError(f"the capture has over {MAX_DIALOGS} SIP calls; split it")
        parties = (message.sender, message.recipient, message.sender_tag)
        dialog = self.by_call_id[message.call_id] = ObservedDialog(
            message.call_id, *parties, number
        )
        if message.status is None and not message.recipient_tag:
            dialog.began_s, dialog.is_answered = time_s, False
        return dialog

    def _add(self, dialog: ObservedDialog, address: Address, description: _Description) -> None:
        if address not in dialog.media:
            if len(dialog.media) >= _MAX_ADDRESSES:
                return
            dialog.media[address] = []
            dialogs = self._by_address.setdefault(address, [])
            bisect.insort(dialogs, dialog, key=attrgetter("began_s"))
        heard = dialog.media[address]
        if len(heard) < _MAX_DESCRIPTIONS and not (heard and heard[-1][2:] == description[2:]):
            heard.append(description)

    def _dialogs_at(self, address: Address, time_s: float) -> list[ObservedDialog]:
        dialogs = self._by_address.get(address, [])
        begun = bisect.bisect_right(dialogs, time_s, key=attrgetter("began_s"))
        latest = dialogs[max(begun - _RIVALS, 0) : begun]
        return [d for d in latest if d.media[address] and time_s <= d.ended_s + _AFTER_END_S]


def _in_force(heard: list[_Description], time_s: float) -> _Description:
    return next((each for each in reversed(heard) if each.time_s <= time_s), heard[0])


def _by_address(texts: tuple[str, ...]) -> dict[Address, list[MediaSection]]:
    found: dict[Address, list[MediaSection]] = {}
    for section in (section for text in texts for section in media_sections(text)):
        if (
            section.port
            and section.address not in (None, *NO_ADDRESS)
            and "RTP" in section.protocol
        ):
            with suppress(ValueError):  # a host's name, which no packet bears
                address = (str(ip_address(section.address or "")), section.port)
                found.setdefault(address, []).append(section)
    return found


def _describe(
    time_s: float, transaction: tuple[str, str], by_caller: bool, sections: list[MediaSection]
) -> _Description:
    """Sections share a port when they are bundled, or offer RTP and SRTP to choose from."""
    payloads = tuple(pair for each in sections for pair in each.payload_types.items())
    return _Description(
        time_s,
        transaction,
        by_caller,
        is_audio=any(each.kind == "audio" for each in sections),
        is_srtp=all(each.is_srtp for each in sections),
        has_keys=any(each.has_keys for each in sections),
        payloads=_shared(payloads),
    )


@lru_cache(maxsize=256)
def _shared(payloads: tuple[tuple[int, PayloadType], ...]) -> tuple[tuple[int, PayloadType], ...]:
    """One copy of a list of types, however many calls offer it."""
    return payloads
