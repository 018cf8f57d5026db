"""The form that a SIP proxy drives: the commands of rtpengine's ng protocol."""

import time
from collections.abc import Collection
from typing import Any

from plc.proxy.call_table import TOTALS, CallTable
from plc.proxy.config import Interface
from plc.proxy.control_port import ControlPort
from plc.proxy.dialog import CALLEE, CALLER, HOLD_S, MAX_MEDIA_LINES, Description, Dialog
from plc.proxy.latch import Latch
from plc.proxy.leg import Leg
from plc.proxy.ports import Full
from plc.proxy.request import Refusal, Request, Unsupported, is_same_transport, numeric_host
from plc.service.ledger import Record
from transports.endpoint import Endpoint
from transports.packet import Address, BadPacket
from transports.rtp.header import MAX_DATAGRAM_BYTES
from transports.signalling import ng, sdp

MAX_NAME_LENGTH = 512  # of a Call-ID or a tag
_LONGEST_LIST_BYTES = 60_000
_UNKNOWN_CALL = "Unknown call-id"  # Kamailio knows this phrase


class Control(ControlPort):
    """The port at which a SIP proxy makes, asks about and ends calls."""

    def __init__(self, where: Endpoint, calls: CallTable) -> None:
        super().__init__(where, calls)
        # One Call-ID may hold several dialogs, where a B2BUA keeps it and changes the tags.
        self._dialogs: dict[str, list[Dialog]] = {}

    def handle(self, cookie: bytes, datagram: bytes, source: Address, now_s: float) -> None:
        reply = self._reply(datagram[len(cookie) + 1 :], len(datagram), now_s)
        self.reply(cookie, ng.serialise(cookie, reply), source, now_s)

    def _reply(self, body: bytes, size: int, now_s: float) -> Record:
        """There is always a reply: a SIP proxy that gets none stops using this proxy."""
        commands = {
            "ping": lambda *_: {"result": "pong"},
            "offer": self._offer,
            "answer": self._answer,
            "delete": self._delete,
            "query": self._query,
            "list": self._list,
        }
        try:
            if size > MAX_DATAGRAM_BYTES:
                raise Refusal(f"the message is over {MAX_DATAGRAM_BYTES} bytes; shorten its SDP")
            request = Request(ng.parse(body))
            if (command := request.required("command")) not in commands:
                raise Unsupported(command[:60], "the command")
            return {"result": "ok"} | commands[command](request, now_s)
        except Full as error:
            if "supports-load-limit" in request.flags:
                return {"result": "load limit", "message": f"{error.reason}: {error}"}
            return {"result": "error", "error-reason": error.reason, "message": str(error)}
        except (Refusal, BadPacket) as error:
            if str(error) != _UNKNOWN_CALL:
                self._calls.loop.notice("request", f"an ng request was refused: {error}")
            return {"result": "error", "error-reason": str(error)}
        except Exception as error:
            self._calls.loop.note_failure(error)
            return {"result": "error", "error-reason": "the proxy failed; see its log"}

    def _offer(self, request: Request, now_s: float) -> Record:
        tag, to_tag = _name(request, "from-tag"), request.text("to-tag")
        offer, warning = self._description(request, ())
        dialogs = self._find(request)
        if any(dialog.is_ours(each) for dialog in dialogs for each in offer.sections):
            return {"sdp": request.text("sdp")}
        # A fork in the other address family needs other ports, and so a dialog of its own.
        if (family := _asked_family(request)) and not to_tag:
            dialogs = [each for each in dialogs if _callee_family(each) == family]
        if dialogs:
            dialog = dialogs[0]
        else:
            interfaces = self._interfaces(request, offer)
            dialog = Dialog(_name(request, "call-id"), tag, interfaces, self._calls, now_s)
        side = dialog.offer(tag, to_tag, offer, now_s)
        self._add(dialog)
        protocols = [request.protocol_for(each) for each in offer.sections]
        return {"sdp": _redirected(request, offer, dialog, side, protocols), "warning": warning}

    def _answer(self, request: Request, now_s: float) -> Record:
        tags, dialogs = (_name(request, "from-tag"), _name(request, "to-tag")), self._find(request)
        passed = [flag for each in dialogs for o in each.offers.values() for flag in o.flags]
        answer, warning = self._description(request, passed)
        if not dialogs:
            raise Refusal(_UNKNOWN_CALL)
        if any(dialog.is_ours(each) for dialog in dialogs for each in answer.sections):
            return {"sdp": request.text("sdp")}
        families = {_family(each.address or "") for each in answer.sections}
        dialog = next((each for each in dialogs if _callee_family(each) in families), dialogs[0])
        side = dialog.answer(*tags, answer, now_s)
        self._add(dialog)
        protocols = [each.protocol for each in dialog.offers[side].sections]
        return {"sdp": _redirected(request, answer, dialog, side, protocols), "warning": warning}

    def _delete(self, request: Request, now_s: float) -> Record:
        names = request.text("from-tag"), request.deleted_tag, request.text("via-branch")
        delay_s = request.number("delete-delay")
        linger_s = self._calls.config.delete_delay_s if delay_s is None else min(delay_s, HOLD_S)
        dialogs, reply = self._find(request, whole=True), None
        is_callees_bye = any(dialog.tags[CALLEE] == names[0] for dialog in dialogs)
        for dialog in dialogs:
            reply = reply or (_figures(dialog) if dialog in self._calls else None)
            if dialog.hang_up(*names, now_s) or (is_callees_bye and not names[2]):
                self._calls.end(dialog, "delete", now_s, linger_s)
        if reply is None and "fatal" in request.flags:
            raise Refusal(_UNKNOWN_CALL)
        return reply or {"warning": _UNKNOWN_CALL}

    def _query(self, request: Request, now_s: float) -> Record:
        for dialog in self._find(request):
            if dialog in self._calls:
                return _figures(dialog)
        raise Refusal(_UNKNOWN_CALL)

    def _list(self, request: Request, now_s: float) -> Record:
        limit, names, size = request.number("limit") or 32, list[str](), 0
        for name, dialogs in self._dialogs.items():
            if any(dialog in self._calls for dialog in dialogs):
                size += len(name.encode(errors="surrogateescape")) + 5
                if len(names) == limit or size > _LONGEST_LIST_BYTES:
                    break
                names.append(name)
        return {"calls": names}

    def _find(self, request: Request, *, whole: bool = False) -> list[Dialog]:
        """The dialogs that a request may mean. Unless `whole`, a callee's tag picks one out."""
        from_tag, to_tag = request.text("from-tag"), request.text("to-tag")
        dialogs = self._dialogs.get(request.required("call-id"), [])
        for matches in (
            lambda dialog: dialog.tags[CALLER] == from_tag,
            lambda dialog: dialog.tags[CALLER] == to_tag,
            lambda dialog: from_tag in dialog.callees or not from_tag,
        ):
            if found := list(filter(matches, dialogs)):
                named = [each for each in found if each.callees.keys() & {from_tag, to_tag}]
                return named + [d for d in found if d not in named and (whole or not named)]
        return []

    def _add(self, dialog: Dialog) -> None:
        def forget() -> None:
            siblings.remove(dialog)
            if not siblings:
                del self._dialogs[dialog.call_id]

        siblings = self._dialogs.setdefault(dialog.call_id, [])
        if dialog not in siblings:
            siblings.append(dialog)
            dialog.forget = forget
        if dialog not in self._calls:
            self._calls.add(dialog)

    def _description(
        self, request: Request, passed: Collection[str]
    ) -> tuple[Description, str | None]:
        """What the request says of its phone, and the warning for its reply."""
        sections = sdp.media_sections(request.required("sdp"))
        if not 0 < len(sections) <= MAX_MEDIA_LINES:
            raise Refusal(f"the SDP has {len(sections)} media lines; give 1 to {MAX_MEDIA_LINES}")
        for section in sections:
            if section.port is None:
                raise Refusal(f"in the SDP, {section.problems[0]}")
            if section.is_udp and not section.address:
                raise Refusal("the SDP has no c= line for its media")
        ignored = request.check(sections, passed)
        for flag in ignored:
            self._calls.loop.notice_once(flag, f"the ng flag {flag} is ignored", time.monotonic())
        branch, flags = request.text("via-branch"), frozenset(request.flags)
        warning = f"ignored: {', '.join(ignored[:8])}" if ignored else None
        return Description(sections, request.sip_host, branch, flags), warning

    def _interfaces(self, request: Request, offer: Description) -> list[Interface]:
        """The caller's is of its own family, and so is the callee's unless a flag names one."""
        ours = {_family(each.address): each for each in self._calls.config.interfaces}
        hosts = [numeric_host(each.address) for each in offer.sections if each.is_udp]
        if "sip-source-address" in offer.flags:
            hosts.insert(0, offer.sip_host)
        known = [host for host in (*hosts, offer.sip_host) if host and host not in sdp.NO_ADDRESS]
        offered = [_family(host) for host in known] or list(ours)
        caller = next((family for family in offered if family in ours), offered[0])
        families = [caller, _asked_family(request) or caller]
        for family in families:
            if family not in ours:
                raise Refusal(f"the proxy has no {family} address; give it one with --interface")
        return [ours[family] for family in families]


def _asked_family(request: Request) -> str | None:
    return next((f for f in ("IP4", "IP6") if f"address-family-{f.lower()}" in request.flags), None)


def _callee_family(dialog: Dialog) -> str:
    return _family(dialog.interfaces[CALLEE].address)


def _family(host: str) -> str:
    return "IP6" if ":" in host else "IP4"


def _name(request: Request, key: str) -> str:
    if len(request.required(key)) > MAX_NAME_LENGTH:
        raise Refusal(f"{key} is longer than {MAX_NAME_LENGTH} characters")
    return request.text(key)


def _redirected(
    request: Request, description: Description, dialog: Dialog, side: int, protocols: list[str]
) -> str:
    """Each line gets its place in `protocols`, if that only adds or removes feedback."""
    host = request.media_address or dialog.interfaces[side].advertised
    targets = [
        (host, dialog.lines[index][side].pair.port) if section.is_udp else None
        for index, section in enumerate(description.sections)
    ]
    apart = request.flags & {"rtcp-mux-demux", "rtcp-mux-reject"}
    return sdp.redirect(
        request.text("sdp"),
        targets,
        origin="replace-origin" in request.flags,
        without=("rtcp-mux", "rtcp-mux-only") if apart else (),
        protocols={
            index: wanted
            for index, (wanted, own) in enumerate(
                zip(protocols, description.sections, strict=False)
            )
            if wanted != own.protocol and is_same_transport(wanted, own.protocol)
        },
    )


def _figures(dialog: Dialog) -> Record:
    """The reply to `query`, in rtpengine's layout, with our counters beside each stream's own."""
    tags = {
        dialog.tags[side]: {
            "tag": dialog.tags[side],
            "in dialogue with": dialog.tags[1 - side],
            "medias": [_media(index, legs[side]) for index, legs in dialog.lines.items()],
        }
        for side in (CALLER, CALLEE)
    }
    legs = dialog.legs
    return {
        "created": int(dialog.started),
        "last signal": int(dialog.started + dialog.signalled_s - dialog.started_s),
        "tags": tags,
        "totals": {
            "RTP": _stats(sum(leg.packets for leg in legs), sum(leg.bytes for leg in legs)),
            "RTCP": _stats(
                sum(leg.rtcp_packets for leg in legs), sum(leg.rtcp_bytes for leg in legs)
            ),
        },
    }


def _media(index: int, leg: Leg) -> Record:
    record, port = leg.record(), leg.pair.port
    repair = {name: value for name, value in record.items() if name in TOTALS}
    if record["jitter"] is not None:  # bencoding has no fractions
        repair["jitter_us"] = round(1e6 * record["jitter"])
    return {
        "index": index + 1,
        "type": leg.kind,
        "protocol": leg.protocol,
        "streams": [
            _stream("RTP", port, leg.rtp, _stats(leg.packets, leg.bytes)),
            _stream("RTCP", port + 1, leg.rtcp, _stats(leg.rtcp_packets, leg.rtcp_bytes)),
        ],
        "repair": repair | {"codec": record["codec"]},
    }


def _stream(flag: str, port: int, latch: Latch, stats: Record) -> Record:
    endpoint: dict[str, Any] | None = None
    if to := latch.destination:
        endpoint = {"family": "IPv6" if ":" in to[0] else "IPv4", "address": to[0], "port": to[1]}
    return {"local port": port, "endpoint": endpoint, "flags": [flag], "stats": stats}


def _stats(packets: int, size: int) -> Record:
    return {"packets": packets, "bytes": size, "errors": 0}
