"""The way of one call's audio through us, between two tags of our own in rtpengine."""

import math
import secrets
import time
from contextlib import suppress
from functools import partial
from ipaddress import ip_address
from itertools import permutations

from plc.proxy.call_table import Call, CallTable
from plc.proxy.latch import Rules, is_rtp
from plc.proxy.ports import is_local
from plc.proxy.request import numeric_host
from plc.proxy.upstream.link import Failure, Link, Silence
from plc.proxy.upstream.loss import Count, count_of
from plc.proxy.upstream.negotiation import Negotiation
from plc.service.ledger import Record
from transports.rtp.rtcp import is_rtcp
from transports.signalling import sdp

TAG_PREFIX = "nmf-plc-"
# An original that comes after its repair must find us still in its way, to be dropped. Else
# rtpengine would encrypt both under one index. So repair starts, and ends, this far from a switch.
_REORDERING_S = 0.1
# A switch between transcoders steps the timestamps back, and a browser then plays nothing until
# they have caught up. A leap of hours it follows at once.
_LEAP_TICKS = 2**30
# rtpengine 10.5 resumes an old SSRC after us, whose SRTP index must not be half a cycle behind.
_LONGEST_TRANSCODED_S = 300.0
_SURELY_HEARD = 10  # packets; if none of so many arrives, the way is blocked
_CLEAN_S = 60.0  # a call is given back when it has lost little for this long
_MOST_SKIPPED = 0.2  # of a call's repairs, between two reviews


class Detour(Call):
    """A call that is taken. One that an earlier process took has its `tags`, and no legs."""

    def __init__(
        self, negotiation: Negotiation, link: Link, calls: CallTable, tags: list[str] | None = None
    ) -> None:
        super().__init__(negotiation.parties[0].request.text("call-id"), math.inf, time.monotonic())
        self.negotiation, self._link, self._calls = negotiation, link, calls
        self.tags = tags or [f"{TAG_PREFIX}{secrets.token_hex(4)}" for _ in negotiation.parties]
        self.must_rejoin = False  # once seen to be wired, also if a first try was cut short
        self._first_counts: list[Count] = []
        self._reviewed = self._span_start = self.record(self.started_s)
        self._is_encrypted = any(party.own.is_srtp for party in negotiation.parties)

    def open_ports(self) -> None:
        hosts = [self._calls.config.interfaces[0].address] * 2
        self._calls.connect(self, *self._calls.take_ports(hosts, self.started_s, for_new_call=True))
        self._calls.add(self)

    async def wire(self) -> None:
        """Both offers go first, so that we can forward as soon as an answer sends us a packet."""
        negotiation, advertised = self.negotiation, self._calls.config.interfaces[0].advertised
        offered = []
        for side, tag in enumerate(self.tags):
            family = {"address-family": "IP6" if ":" in advertised else "IP4"}
            offered.append(
                (await self._link.ask(negotiation.offer_to_us(side, tag) | family))["sdp"]
            )
            self._point(side, sdp.media_sections(offered[side])[negotiation.parties[side].line])
        for side, tag in enumerate(self.tags):
            ours = advertised, self.legs[side].pair.port
            reply = await self._link.ask(negotiation.our_answer(side, tag, offered[side], ours))
            if not negotiation.parties[side].still_holds(reply["sdp"]):
                raise Failure("it would have changed a phone's port or keys")

    def _point(self, side: int, theirs: sdp.MediaSection) -> None:
        leg, party = self.legs[side], self.negotiation.parties[side]
        host, port = numeric_host(theirs.address) or "", theirs.port or 0
        # An rtpengine behind 1:1 NAT names its outer address, and plain audio must not go there.
        if not (host and is_local(host)) and ip_address(self._link.address[0]).is_loopback:
            host = self._calls.config.interfaces[0].address
        for latch, address in ((leg.rtp, (host, port)), (leg.rtcp, (host, port + 1))):
            latch.expect(address, address, self.started_s, Rules(follows=False, stays=True))
        if self.negotiation.is_transcoded:
            numbers = self.negotiation.numbers_for(1 - side, theirs.payload_types)
            leg.other.rewrite = partial(_for_a_new_transcoder, numbers)
        leg.protocol = party.own.protocol[:32]
        leg.repair(
            party.own.payload_types | party.heard.payload_types,
            despite_fec=self.negotiation.is_transcoded,
        )
        leg.hold_repairs_until(time.monotonic() + _REORDERING_S * self._is_encrypted)

    def review(self, figures: Record, counts: list[Count], least_loss: float) -> str | None:
        """Why the call should go back, judged by the reply to `query` and the phones' `counts`."""
        if not self.is_wired(figures):
            return "signalling"
        if counts and self._is_blocked(figures, counts):
            return "unreachable"
        now, before = self.record(time.monotonic()), self._reviewed
        self._reviewed = now
        skipped, made = (now[n] - before[n] for n in ("repairs_skipped", "packets_repaired"))
        if skipped >= _SURELY_HEARD and skipped > _MOST_SKIPPED * (skipped + made):
            return "cpu"
        is_limited = self._is_encrypted and self.negotiation.is_transcoded
        if is_limited and now["duration_s"] > _LONGEST_TRANSCODED_S:
            return "timeout"
        if now["duration_s"] - self._span_start["duration_s"] < _CLEAN_S:
            return None
        before, self._span_start = self._span_start, now
        lost, came = (now[n] - before[n] for n in ("packets_lost", "packets_received"))
        return "clean" if lost < least_loss * came / 4 else None

    def _is_blocked(self, figures: Record, counts: list[Count]) -> bool:
        self._first_counts = self._first_counts or counts
        for side, leg in enumerate(self.legs):
            line = self.negotiation.parties[side].line
            handed = count_of(figures, self.tags[side], line, 0)
            sent = counts[side].packets - self._first_counts[side].packets
            if sent >= _SURELY_HEARD and not leg.packets:
                return True
            if leg.other.packets >= _SURELY_HEARD and not (handed.packets or handed.is_in_kernel):
                return True
        return False

    def show_as_joined(self, figures: Record) -> None:
        """Make the reply to `query` say that each phone talks to the other."""
        for party, peer in permutations(self.negotiation.parties):
            phone = figures["tags"].get(party.tag, {})
            joined = {"tag": peer.tag, "type": "offer/answer"}
            for key in ("subscriptions", "subscribers"):
                if key in phone and joined not in phone[key]:
                    phone[key].insert(0, joined)
            if "in dialogue with" in phone:
                phone["in dialogue with"] = peer.tag

    def is_wired(self, figures: Record) -> bool:
        """A SIP proxy that has gone to rtpengine directly may have joined the phones itself."""
        tags = figures.get("tags", {})
        phones = [tags.get(party.tag, {}) for party in self.negotiation.parties]
        peers = [each.get("tag") for phone in phones for each in phone.get("subscribers", ())]
        peers += [phone.get("in dialogue with") for phone in phones]
        return any(tag in peers for tag in self.tags)

    async def unwire(self) -> None:
        """Join the phones as the SIP proxy had, and remove our tags. `Silence` asks for a retry."""
        quiet_s = max((leg.repaired_s for leg in self.legs), default=0) + _REORDERING_S
        for leg in self.legs:
            leg.hold_repairs_until(math.inf)
        if self._is_encrypted and quiet_s > time.monotonic():
            await self._link.sleep(quiet_s - time.monotonic())
        try:
            figures = await self._link.ask({"command": "query", "call-id": self.call_id})
        except Silence:
            raise
        except Failure:  # the call is over
            return
        self.must_rejoin |= self.is_wired(figures)
        replay = self.negotiation.replay() if self.must_rejoin else []
        names = {"command": "delete", "call-id": self.call_id, "delete-delay": 0}
        deletes = [names | {"from-tag": tag} for tag in self.tags if tag in figures.get("tags", {})]
        await self._send(replay + deletes)

    async def _send(self, commands: list[Record]) -> None:
        for command in commands:
            try:
                await self._link.ask(command)
            except Silence:
                raise
            except Failure as error:
                self._calls.loop.notice("unwire", f"rtpengine refused to join a call: {error}")

    def close(self, reason: str) -> None:
        """Packets are still on their way to us, so the ports stay for a moment."""
        if self.legs:
            self._calls.end(self, reason, time.monotonic(), _REORDERING_S)


def _for_a_new_transcoder(numbers: dict[int, int], data: bytes) -> bytes:
    if not is_rtp(data) or is_rtcp(data):
        return data
    kind = data[1] & 0x80 | numbers.get(data[1] & 0x7F, data[1] & 0x7F)
    timestamp = (int.from_bytes(data[4:8]) + _LEAP_TICKS) % 2**32
    return bytes((data[0], kind)) + data[2:4] + timestamp.to_bytes(4) + data[8:]


def without_our_tags(figures: Record) -> Record | None:
    """The reply to `query` or `delete` as it would be without us; None if it is so already."""
    tags = figures.get("tags")
    if not isinstance(tags, dict) or not any(tag.startswith(TAG_PREFIX) for tag in tags):
        return None
    for ours in [tags.pop(tag) for tag in list(tags) if tag.startswith(TAG_PREFIX)]:
        for stream in (each for media in ours.get("medias", ()) for each in media["streams"]):
            with suppress(KeyError):
                total = figures["totals"]["RTP" if "RTP" in stream["flags"] else "RTCP"]
                total |= {name: total[name] - stream["stats"][name] for name in total}
    for phone in tags.values():
        for key in ("subscriptions", "subscribers"):
            if key in phone:
                phone[key] = [each for each in phone[key] if each["tag"] in tags]
    return figures
