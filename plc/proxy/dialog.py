"""A SIP call's offers and answers (RFC 3264), and what they mean for its legs."""

from collections import deque
from dataclasses import dataclass
from ipaddress import ip_address
from itertools import zip_longest

from plc.proxy.call_table import Call, CallTable
from plc.proxy.config import Interface
from plc.proxy.latch import GONE_S, Latch, Rules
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
    flags: frozenset[str] = frozenset()

    @property
    def rules(self) -> Rules:
        roams, is_asymmetric = "media-handover" in self.flags, "asymmetric" in self.flags
        stays = "strict-source" in self.flags and not roams
        return Rules(not is_asymmetric, roams or is_asymmetric, roams, stays)


class Dialog(Call):
    """The caller, and whichever of the phones that the call was forked to has the call.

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
        self.offers: dict[int, Description] = {}
        self._is_settled = False  # whether an offer within the dialog has shown which fork won

    def side_of(self, tag: str) -> int:
        return CALLER if tag == self.tags[CALLER] else CALLEE

    def offer(self, tag: str, to_tag: str, offer: Description, now_s: float) -> int:
        """Returns the side that the offer goes to."""
        side, has_ended = self.side_of(tag), self not in self._calls
        # After a delete, an offer outside any dialog is a new attempt, as after a 407.
        is_new = side == CALLER and has_ended and not to_tag
        new = [i for i, each in enumerate(offer.sections) if each.is_udp and i not in self.lines]
        hosts = [interface.address for interface in self.interfaces] * len(new)
        is_first = is_new or not self.offers
        pairs = self._calls.take_ports(hosts, now_s, for_new_call=is_first, sparing=self)
        for index, first, second in zip(new, pairs[::2], pairs[1::2], strict=True):
            self.lines[index] = self._calls.connect(self, first, second)
        if is_new:
            self.callees, self._is_settled, new = {}, False, list(self.lines)
            self._branches.clear()
            self.patience_s = max(RINGING_S, self._calls.config.expire_s)
        for index in new:
            self.lines[index][1 - side].rtp.await_answer()
            self.lines[index][1 - side].rtcp.await_answer()
        self.offers[side], self.signalled_s = offer, now_s
        if (fork := to_tag if side == CALLER else tag) in self.callees:
            self._is_settled = True
            if fork != self.tags[CALLEE]:
                self._choose(fork, now_s)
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
        side = self.side_of(offerer_tag)
        if side not in self.offers:
            raise Refusal("the answer follows no offer from its from-tag")
        if any(each.is_udp and i not in self.lines for i, each in enumerate(answer.sections)):
            raise Refusal("the answer has a media line that was not offered")
        offer = self.offers[side]
        callee_tag, callee = (tag, answer) if side == CALLER else (offerer_tag, offer)
        self._caller = offer if side == CALLER else answer
        self._is_settled &= callee_tag == self.tags[CALLEE]
        if callee_tag not in self.callees and len(self.callees) >= MAX_FORKS:
            del self.callees[next(iter(self.callees))]
        self.callees[callee_tag] = callee
        self._choose(callee_tag, now_s)
        return side

    def hang_up(self, from_tag: str, to_tag: str, branch: str, now_s: float) -> bool:
        """Drop the fork that a delete names. Returns whether the whole call is over.

        A call that is over keeps its phones, since it may yet be revived.
        """
        if branch in self._branches:
            self._branches.remove(branch)
            named = {tag for tag, callee in self.callees.items() if callee.branch == branch}
            others_ring = bool(self._branches)
        elif from_tag == self.tags[CALLEE] or {from_tag, to_tag} <= {self.tags[CALLER], ""}:
            return True
        else:
            named, others_ring = self.callees.keys() & {from_tag, to_tag}, False
        has_lost_callee = self.tags[CALLEE] in named
        if (has_lost_callee and self._is_settled) or not (
            self.callees.keys() - named or others_ring
        ):
            return True
        for tag in named:
            del self.callees[tag]
        if self.callees and has_lost_callee:
            self._choose(next(reversed(self.callees)), now_s)
        return False

    def is_ours(self, section: MediaSection) -> bool:
        """Whether `section` already leads here, as when a call passes the SIP proxy twice."""
        hosts = {host for interface in self.interfaces for host in interface}
        ports = {pair.port for pair in self.own_pairs}
        return numeric_host(section.address) in hosts and section.port in ports

    def _hear_fork(self, leg: Leg, source: Address, now_s: float) -> None:
        """A 200 without SDP never reaches us, so only its audio shows which fork has won."""
        is_quiet = now_s - max(leg.rtp.heard_s, self.signalled_s) >= GONE_S
        if self._is_settled or not is_quiet or now_s - self.signalled_s > RINGING_S:
            return

        def likeness(tag: str) -> tuple[bool, bool]:
            callee = self.callees[tag]
            addresses = [(numeric_host(each.address), each.port) for each in callee.sections]
            return source in addresses, source[0] in (callee.sip_host, *dict(addresses))

        # Among equals the one that answered first wins, since the present one has fallen silent.
        best = max(self.callees, key=likeness, default="")
        if best and best != self.tags[CALLEE] and any(likeness(best)):
            self._choose(best, now_s)

    def _choose(self, callee_tag: str, now_s: float) -> None:
        self.callees[callee_tag] = callee = self.callees.pop(callee_tag)
        self.tags[CALLEE], self.signalled_s, talking = callee_tag, now_s, False
        both = list(zip_longest(self._caller.sections, callee.sections, fillvalue=MediaSection()))
        for index, legs in self.lines.items():
            sections = both[index] if index < len(both) else (MediaSection(), MediaSection())
            is_open = all(each.is_udp for each in sections)
            legs[CALLEE].on_stranger = self._hear_fork if len(self.callees) > 1 else None
            for side, description in enumerate((self._caller, callee)):
                leg, own, others = legs[side], sections[side], sections[1 - side]
                self._point(index, side, description if is_open else Description([]), now_s)
                is_audio = is_open and own.kind == "audio" and "RTP" in own.protocol
                # A phone sends with the numbers that its listener chose.
                payloads = own.payload_types | others.payload_types
                leg.repair(payloads if is_audio else None, encrypted=is_encrypted(sections))
            talking |= is_open and all(each.is_two_way for each in sections)
        self.patience_s = max(self._calls.config.expire_s, 0 if talking else HOLD_S)

    def _point(self, index: int, side: int, description: Description, now_s: float) -> None:
        leg = self.lines[index][side]
        section = description.sections[index] if index < len(description.sections) else None
        if section is None or not section.is_udp or not section.port:
            for latch in (leg.rtp, leg.rtcp):
                latch.expect(None, None, now_s, Rules(follows=False))
            return
        leg.kind, leg.protocol = section.kind[:32], section.protocol[:32]
        rtcp_port = section.rtcp_port or min(section.port + 1, 65535)
        for latch, host, port in (
            (leg.rtp, section.address, section.port),
            (leg.rtcp, section.rtcp_address or section.address, rtcp_port),
        ):
            # A name is not looked up, as that would stall every call.
            address = (numeric_host(host) or description.sip_host or host or "", port)
            if section.address in NO_ADDRESS:
                rules = description.rules._replace(follows=False)
                latch.expect(latch.signalled or address, None, now_s, rules, description.sip_host)
            else:
                self._aim(latch, address, description, self.interfaces[side], now_s)

    def _aim(
        self, latch: Latch, address: Address, phone: Description, ours: Interface, now_s: float
    ) -> None:
        first = address = self._calls.ports.direct(address)
        is_hairpin = self._calls.ports.is_taken(address)
        if phone.sip_host and "sip-source-address" in phone.flags and not is_hairpin:
            first = phone.sip_host, address[1]
        is_usable = _is_reachable(first, ours) and not self._calls.would_circle(latch, first)
        # No NAT lies between us and a phone on our own address, so another port is not that phone.
        is_beside_us = address[0] == ours.address and not ip_address(ours.address).is_loopback
        rules = Rules(follows=False, stays=True) if is_hairpin else phone.rules
        rules = rules._replace(follows=rules.follows and not is_beside_us)
        latch.expect(address, first if is_usable else None, now_s, rules, phone.sip_host)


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
