"""A call's last offer and answer, and the commands that re-wire it without the phones' knowing."""

import re
from dataclasses import dataclass
from functools import cached_property

from plc.proxy.request import Request, spelt
from plc.proxy.upstream.link import Failure
from plc.service.ledger import Record
from transports.packet import Address
from transports.rtp.payloads import EVENT, NOISE, REDUNDANT, PayloadMap, PayloadType
from transports.signalling import sdp

# What a phone may be told only by rtpengine, and must go on being told alike.
_SECRETS = re.compile(r"inline:([^\s|=]+)|(?:fingerprint:\S+ |ice-pwd:|zrtp-hash:\S+ )(\S+)")
# The flags that say where a phone's packets come from, as rtpengine spells them.
_ABOUT_THE_SENDER = (
    *("SIP-source-address", "trust-address", "asymmetric", "symmetric", "unidirectional"),
    *("strict-source", "media-handover", "pierce-NAT", "NAT-wait"),
)


@dataclass(frozen=True)
class Party:
    """A phone: the `message` that carried its SDP to rtpengine, and the SDP that it was `told`."""

    tag: str
    message: Record
    told: str
    line: int

    @cached_property
    def request(self) -> Request:
        return Request(self.message)

    @cached_property
    def own(self) -> sdp.MediaSection:
        return sdp.media_sections(self.request.text("sdp"))[self.line]

    @cached_property
    def heard(self) -> sdp.MediaSection:
        return sdp.media_sections(self.told)[self.line]

    @property
    def codecs(self) -> PayloadMap:
        """Those of the answer that passed between it and rtpengine."""
        is_answerer = self.request.text("command") == "answer"
        return (self.own if is_answerer else self.heard).payload_types

    @property
    def codec(self) -> PayloadType | None:
        kinds = (
            kind for kind in self.codecs.values() if kind.name not in (EVENT, NOISE, REDUNDANT)
        )
        return next(kinds, None)

    @property
    def packets_per_s(self) -> float:
        ptime = self.heard.values.get("ptime", "")
        return 1000 / int(ptime) if re.fullmatch("[1-9][0-9]{1,2}", ptime) else 50.0

    @property
    def holds(self) -> bool:
        """With ICE, an address of 0.0.0.0 says only that the candidates will tell."""
        has_ice = "a=ice-ufrag" in self.request.text("sdp")
        return self.own.direction != "sendrecv" if has_ice else not self.own.is_two_way

    def command(self, name: str, our_tag: str) -> Record:
        """A TOS of -1 keeps the packets' marking, which an offer would else reset."""
        names = {"call-id": self.request.text("call-id"), "from-tag": self.tag, "to-tag": our_tag}
        return {"command": name, "TOS": -1} | names

    def settled_sdp(self, only_its_codecs: bool) -> str:
        """Its SDP without the choices that were not taken, so that rtpengine cannot choose anew."""
        lines, told = [], self.heard
        suites = re.findall(r"a=crypto:(\d+) ", self.told)
        for line in self.request.text("sdp").splitlines():
            name, _, value = line.removeprefix("a=").strip().partition(":")
            if name == "crypto" and value.partition(" ")[0] not in suites:
                continue
            if name in ("rtcp-mux", "fingerprint", "setup") and f"a={name}" not in self.told:
                continue
            if name == "setup" and value == "actpass":
                line = f"a=setup:{'passive' if told.values.get('setup') == 'active' else 'active'}"
            if only_its_codecs and line.startswith("m=audio") and line.split()[1] != "0":
                line = " ".join([*line.split()[:3], *map(str, self.codecs)])
            lines.append(f"{line}\r\n")
        return "".join(lines)

    def still_holds(self, told: str) -> bool:
        """Whether rtpengine, in saying `told`, has kept the port and the secrets that it uses."""
        port = sdp.media_sections(told)[self.line].port
        return port == self.heard.port and secrets(told) <= secrets(self.told)


def secrets(text: str) -> set[str]:
    return {key or other.lower() for key, other in _SECRETS.findall(text)}


class Negotiation:
    """An offer and its answer, each with the SDP of rtpengine's reply."""

    def __init__(self, offer: Record, offered: str, answer: Record, answered: str) -> None:
        self.saved = [offer, offered, answer, answered]
        self._open = [k for k, each in enumerate(sdp.media_sections(answered)) if each.port]
        request, line = Request(answer), self._open[0] if self._open else 0
        self.parties = (
            Party(request.text("from-tag"), offer, answered, line),
            Party(request.text("to-tag"), answer, offered, line),
        )

    @property
    def has_media(self) -> bool:
        return bool(self._open)

    @cached_property
    def is_transcoded(self) -> bool:
        return self.parties[0].codec != self.parties[1].codec

    def obstacle(self, lossy: list[Party]) -> str | None:
        """Why this call cannot be taken safely, or would gain nothing. `lossy` may be unknown."""
        one, other = self.parties
        if len(self._open) > 1 or not all(
            each.own.kind == "audio" and "RTP/" in each.own.protocol for each in self.parties
        ):
            return "video"
        if one.holds or other.holds:
            return "hold"
        for talker, listener in ((one, other), (other, one)):
            if (talker.own.address, talker.own.port) in [
                (p.heard.address, p.heard.port) for p in self.parties
            ]:
                return "loop"
            # Our packet would be encrypted under the key, SSRC and index of the lost one.
            if secrets(talker.request.text("sdp")) & secrets(listener.told):
                return "keys"
            if not talker.own.is_srtp and talker.own.has_keys and talker.heard.has_keys:
                return "keys"
            # A transcoder holds packets back after a hole, and numbers them anew when it resumes.
            if (
                self.is_transcoded
                and listener.own.is_srtp
                and (talker in lossy or talker.own.is_srtp)
            ):
                return "keys"
        if (
            not any(each.codec and each.codec.format for each in lossy or self.parties)
            or not self._can_be_split()
        ):
            return "codec"
        return None

    def _can_be_split(self) -> bool:
        """It cannot where rtpengine turns key presses into tones, or tones into key presses."""
        one, other = (set(each.codecs.values()) for each in self.parties)
        if not self.is_transcoded:
            return one <= other
        return len({any(kind.name == EVENT for kind in each) for each in (one, other)}) == 1

    def offer_to_us(self, side: int, our_tag: str) -> Record:
        """Where there is a transcoder, we get this phone's codec and hand back the other's."""
        party, other = self.parties[side], self.parties[1 - side]
        foreign = [kind for kind in other.codecs.values() if kind not in party.codecs.values()]
        flags = [name for name in _ABOUT_THE_SENDER if spelt(name) in party.request.flags]
        host = party.request.sip_host
        return party.command("offer", our_tag) | {
            "sdp": party.settled_sdp(self.is_transcoded),
            "flags": [*flags, "port-latching"],
            "received-from": host and ["IP6" if ":" in host else "IP4", host],
            "transport-protocol": "RTP/AVPF" if party.own.protocol.endswith("F") else "RTP/AVP",
            "ICE": "remove",
            "rtcp-mux": ["demux"],
            "codec": {"transcode": list(map(str, foreign))} if self.is_transcoded else None,
        }

    def numbers_for(self, side: int, offered: PayloadMap) -> dict[int, int]:
        """A phone's payload types, by what rtpengine has `offered` to take on the other's side."""
        party, numbers = self.parties[side], {kind: n for n, kind in offered.items()}
        if party.codec not in numbers:
            raise Failure(f"it does not offer to transcode {party.codec}")
        return {n: numbers[kind] for n, kind in party.codecs.items() if kind in numbers}

    def our_answer(self, side: int, our_tag: str, offered: str, to: Address) -> Record:
        party = self.parties[side]
        targets = [to if each.port else None for each in sdp.media_sections(offered)]
        return party.command("answer", our_tag) | {
            "sdp": sdp.redirect(offered, targets),
            "flags": ["port-latching", "strict-source"],
            "ICE": "force" if "a=ice-ufrag" in party.told else "remove",
        }

    def replay(self) -> list[Record]:
        """The SIP proxy's own two commands, which rtpengine takes for a session refresh."""
        to_tag = {"to-tag": self.parties[1].tag}
        messages = (party.message for party in self.parties)
        return [
            {k: v for k, v in each.items() if spelt(k) != "to-tag"} | to_tag for each in messages
        ]
