"""A SIP call's offers and answers (RFC 3264), and what they mean for its legs."""

from collections import deque
from dataclasses import dataclass
from ipaddress import ip_address
from itertools import zip_longest

from plc.proxy.call_table import Call, CallTable
from plc.proxy.config import Interface
from plc.proxy.leg import Leg
from plc.proxy.request import Refusal, numeric_host
from transports.packet import Address
from transports.signalling.sdp import NO_ADDRESS, MediaSection, is_encrypted

CALLER, CALLEE = 0, 1
MAX_MEDIA_LINES, MAX_FORKS = 16, 32
# A call that rings, or is on hold, is silent for a reason.
RINGING_S, HOLD_S = 300.0, 3600.0


@dataclass(frozen=True)
class Description:
    """What one phone has said of itself."""

    sections: list[MediaSection]
    sip_host: str | None = None
    branch: str = ""
    symmetric: bool = True


class Dialog(Call):
    """The caller, and whichever of the phones that the call was forked to has answered last.

    Each media line keeps its ports for the whole call, so every fork gets the same offer.
    """

    def __init__(
        self,
        call_id: str,
        caller_tag: str,
        interfaces: list[Interface],
        calls: CallTable,
        now_s: float,
    ) -> None:
        super().__init__(call_id, max(RINGING_S, calls.config.expire_s), now_s)
        self.tags = [caller_tag, ""]
        self.interfaces = interfaces  # towards the caller, and towards the callee
        self.lines: dict[int, list[Leg]] = {}  # the caller's leg and the callee's, by position
        self.callees: dict[str, Description] = {}
        self._calls = calls
        self._caller = Description([])
        self._branches: deque[str] = deque(maxlen=MAX_FORKS)
        # A later offer takes effect with its answer: if it is rejected, the call goes on as it was.
        self._offers: dict[int, Description] = {}

    def offer(self, tag: str, offer: Description, now_s: float) -> int:
        """Returns the side that the offer goes to."""
        side = CALLER if tag == self.tags[CALLER] else CALLEE
        new = [i for i, each in enumerate(offer.sections) if each.is_udp and i not in self.lines]
        hosts = [interface.address for interface in self.interfaces] * len(new)
        pairs = self._calls.take_ports(hosts, for_new_call=not self._caller.sections)
        for index, first, second in zip(new, pairs[::2], pairs[1::2], strict=True):
            self.lines[index] = legs = self._calls.connect(self, first, second)
            legs[1 - side].awaits_answer = True
        self._offers[side], self.signalled_s = offer, now_s
        if side == CALLER and not self.callees:
            self._caller = offer
            new = [index for index in self.lines if index < len(offer.sections)]
        if offer.branch and offer.branch not in self._branches:
            self._branches.append(offer.branch)
        for index in new:
            self._point(index, side, offer, now_s)
        return 1 - side

    def answer(self, offerer_tag: str, tag: str, answer: Description, now_s: float) -> int:
        """Returns the side that the answer goes to."""
        side = CALLER if offerer_tag == self.tags[CALLER] else CALLEE
        if side not in self._offers:
            raise Refusal("the answer follows no offer from its from-tag")
        if any(each.is_udp and i not in self.lines for i, each in enumerate(answer.sections)):
            raise Refusal("the answer has a media line that was not offered")
        offer = self._offers[side]
        callee_tag, callee = (tag, answer) if side == CALLER else (offerer_tag, offer)
        self._caller = offer if side == CALLER else answer
        self.callees.pop(callee_tag, None)
        if len(self.callees) >= MAX_FORKS:
            del self.callees[next(iter(self.callees))]
        self.callees[callee_tag] = callee
        self._join(now_s)
        return side

    def hang_up(self, from_tag: str, to_tag: str, branch: str, now_s: float) -> bool:
        """Drop the fork that a delete names. Returns whether the whole call is over."""
        if branch in self._branches:
            self._branches.remove(branch)
            named = {tag for tag, callee in self.callees.items() if callee.branch == branch}
            others_ring = bool(self._branches)
        elif from_tag == self.tags[CALLEE] or {from_tag, to_tag} <= {self.tags[CALLER], ""}:
            return True
        else:
            named, others_ring = self.callees.keys() & {from_tag, to_tag}, False
        for tag in named:
            del self.callees[tag]
        if self.callees and self.tags[CALLEE] in named:
            self._join(now_s)
        return not (self.callees or others_ring)

    def is_ours(self, section: MediaSection) -> bool:
        """Whether `section` already leads here, as when a call passes the SIP proxy twice."""
        hosts = {host for interface in self.interfaces for host in interface}
        ports = {pair.port for pair in self.own_pairs}
        return numeric_host(section.address) in hosts and section.port in ports

    def _join(self, now_s: float) -> None:
        self.tags[CALLEE], callee = next(reversed(self.callees.items()))
        self.signalled_s, talking = now_s, False
        both = list(zip_longest(self._caller.sections, callee.sections, fillvalue=MediaSection()))
        for index, legs in self.lines.items():
            sections = both[index] if index < len(both) else (MediaSection(), MediaSection())
            is_open = all(each.is_udp for each in sections)
            is_secret = is_encrypted(sections)
            for side, description in enumerate((self._caller, callee)):
                leg, own, others = legs[side], sections[side], sections[1 - side]
                leg.awaits_answer = False
                self._point(index, side, description if is_open else Description([]), now_s)
                is_plain = is_open and own.kind == "audio" and "RTP" in own.protocol
                # A phone sends with the numbers that its listener chose.
                payloads = own.payload_types | others.payload_types
                leg.repair(payloads if is_plain and not is_secret else None)
            talking |= is_open and all(
                each.direction == "sendrecv" and each.address not in NO_ADDRESS for each in sections
            )
        self.patience_s = max(self._calls.config.expire_s, 0 if talking else HOLD_S)

    def _point(self, index: int, side: int, description: Description, now_s: float) -> None:
        leg = self.lines[index][side]
        section = description.sections[index] if index < len(description.sections) else None
        if section is None or not section.is_udp or not section.port:
            leg.rtp.expect(None, now_s)
            leg.rtcp.expect(None, now_s)
            return
        leg.kind, leg.protocol = section.kind[:32], section.protocol[:32]
        rtcp_port = section.rtcp_port or min(section.port + 1, 65535)
        for latch, host, port in (
            (leg.rtp, section.address, section.port),
            (leg.rtcp, section.rtcp_address or section.address, rtcp_port),
        ):
            # A name is not looked up, as that would stall every call.
            address = (numeric_host(host) or description.sip_host or host or "", port)
            is_held = section.address in NO_ADDRESS
            latch.expect(
                (latch.signalled or address) if is_held else address,
                now_s,
                sip_host=description.sip_host,
                reachable=not is_held and _is_reachable(address, self.interfaces[side]),
                follows=not is_held and description.symmetric,
            )


def _is_reachable(address: Address, interface: Interface) -> bool:
    """A phone's SDP must not aim its peer's packets at this machine's private services."""
    if not numeric_host(address[0]):
        return False
    ours, theirs = ip_address(interface.address), ip_address(address[0])
    is_local = ours.is_loopback or ip_address(interface.advertised).is_loopback
    return (
        theirs.version == ours.version
        and not (theirs.is_multicast or theirs.is_unspecified)
        and (is_local or not theirs.is_loopback)
    )
