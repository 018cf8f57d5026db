"""The port at which a SIP proxy's commands pass to rtpengine, and its replies come back."""

import json
import math
import re
import time
from contextlib import suppress
from typing import Any

from plc.errors import InputError
from plc.proxy.call_table import CallTable
from plc.proxy.control_port import ControlPort
from plc.proxy.ports import is_local
from plc.proxy.request import CHANGING_MEDIA, RECORDING, Refusal, Request, numeric_host, spelt
from plc.proxy.upstream.detour import TAG_PREFIX, Detour, without_our_tags
from plc.proxy.upstream.journal import Journal
from plc.proxy.upstream.link import Failure, Link, Silence
from plc.proxy.upstream.negotiation import Negotiation
from plc.proxy.upstream.watched import Surroundings, WatchedCall
from plc.service.ledger import Record
from transports.endpoint import Endpoint
from transports.packet import Address, BadPacket
from transports.recent import Recent
from transports.signalling import ng, sdp

_PATIENCE_S = 0.75  # Kamailio repeats a command after a second
_MOST_WAITING, _MOST_WATCHED, _REMEMBERED_DELETES = 1000, 20_000, 1000
_PING_EVERY_S = 5.0
_GIVING_BACK_S = 3.0  # at the start and at the end
# We are short of CPU if this share of the datagrams was late in each of two spans of this length.
_LATE_SHARE, _SPAN_S, _NO_TAKING_S = 0.05, 0.5, 10.0
# With these, our tags would be recorded too, or the same offer would not do the same again.
_BARRING = {"recording": RECORDING, "command": f"{CHANGING_MEDIA}|generate-rtcp|reset$"}


class Front(ControlPort):
    """The control port of `--upstream`. It learns each call from the commands that pass."""

    def __init__(self, where: Endpoint, upstream: Endpoint, calls: CallTable) -> None:
        super().__init__(where, calls)
        self._link = Link(upstream, calls.loop)
        if self._is_our_port(self._link.address):
            raise InputError("--upstream is --control itself; give it rtpengine's --listen-ng")
        journal = Journal(calls.config.state / f"proxy-{'-'.join(map(str, self.address))}")
        self._around = Surroundings(self._link, calls, journal)
        self._waiting: dict[bytes, tuple[float, Record, set[Address]]] = {}  # by cookie
        # A delete may prove to be for a refused re-INVITE, after which the call goes on.
        self._deleted = Recent[int, str | None](_REMEMBERED_DELETES)
        self._span, self._late_spans = (0.0, 0, 0), 0
        for entry in journal.entries():
            call = self._watch(entry["call-id"], None)
            call.negotiation = Negotiation(*entry["negotiation"])
            call.detour = Detour(call.negotiation, self._link, calls, entry["tags"])
        self.give_all_back()
        self._link.run(self._ping())

    async def _ping(self) -> None:
        """So that `health` is true even with no calls."""
        while True:
            with suppress(Failure):
                await self._link.ask({"command": "ping"})
            await self._link.sleep(_PING_EVERY_S)

    def give_all_back(self) -> None:
        watched, stop_s = self._around.watched.values(), time.monotonic() + _GIVING_BACK_S
        for call in [call for call in watched if call.detour]:
            self._link.run(call.give_back("stop"))
        while (self._waiting or any(c.detour for c in watched)) and time.monotonic() < stop_s:
            self._calls.loop.step(0.01)
            self.tick(time.monotonic())

    def tick(self, now_s: float) -> None:
        self._link.tick(now_s)
        for cookie, (due_s, message, _) in list(self._waiting.items()):
            if now_s >= due_s:
                self._refuse(cookie, message, "rtpengine does not reply")
        if now_s >= self._span[0] + _SPAN_S:
            self._shed_load(now_s)

    def health(self) -> str:
        return "rtpengine does not reply" if self._link.is_silent else "ok"

    def report(self) -> Record:
        around = self._around
        return {"calls_watched": len(around.watched), "left_alone": dict(around.left_alone)}

    def _shed_load(self, now_s: float) -> None:
        """Half-repaired audio can sound worse than none, so whole calls go, the newest first."""
        loop, (_, handled, late) = self._calls.loop, self._span
        is_late = loop.late - late > _LATE_SHARE * (loop.handled - handled)
        self._span = now_s, loop.handled, loop.late
        self._late_spans = self._late_spans + 1 if is_late else 0
        if self._late_spans >= 2:
            self._around.pause = "cpu", now_s + _NO_TAKING_S
            taken = [call for call in self._around.watched.values() if call.detour]
            for call in taken[-math.ceil(len(taken) / 3) :]:
                self._link.run(call.give_back("cpu"))

    def handle(self, cookie: bytes, datagram: bytes, source: Address, now_s: float) -> None:
        if cookie in self._waiting:
            self._waiting[cookie][2].add(source)
            return
        message = _read(datagram)
        self._waiting[cookie] = now_s + _PATIENCE_S, message, {source}
        if len(self._waiting) > _MOST_WAITING:
            self._refuse(cookie, message, f"{_MOST_WAITING} commands are waiting for rtpengine")
        else:
            self._link.run(self._pass(cookie, datagram, message))

    async def _pass(self, cookie: bytes, datagram: bytes, message: Record) -> None:
        request, call, command = Request(message), None, ""
        with suppress(Refusal):  # rtpengine will say what is wrong with it
            command = request.text("command")
            if self._is_aimed_at_us(request):
                self._refuse(cookie, {}, "the SDP names the control port")
                return
            call = self._call_for(request)
        if call and call.detour and command == "query":  # one tag would show only its side of us
            whole = {key: message[key] for key in message if not spelt(key).endswith("-tag")}
            datagram = _written(cookie, whole, isinstance(message, _Json))
        if not call or command == "query" or "fragment" in request.flags:
            await self._forward(cookie, datagram, call)
            return
        async with call.turn:
            await call.give_back_in_turn("delete" if command == "delete" else "signalling")
            if cookie not in self._waiting:
                return
            before, call.negotiation = call.negotiation, None
            if call.detour:  # rtpengine is slow, and this command overrules what we would replay
                call.detour.must_rejoin = False
            reply = await self._forward(cookie, datagram, call)
            with suppress(Refusal):
                self._learn(call, request, message, _read(reply), before)

    async def _forward(self, cookie: bytes, datagram: bytes, call: WatchedCall | None) -> bytes:
        try:
            reply = await self._link.exchange(datagram, _PATIENCE_S)
        except Silence:
            return b""
        if TAG_PREFIX.encode() in reply and (figures := without_our_tags(_read(reply))):
            if call and call.detour:
                call.detour.show_as_joined(figures)
            is_json = reply.startswith(b"{", len(cookie) + 1)
            reply = _written(cookie, figures, is_json)
        if call and b"sdp" in datagram:
            call.last_signal = None
        for source in self._waiting.pop(cookie, (0, {}, ()))[2]:
            self.reply(cookie, reply, source, time.monotonic())
        return reply

    def _refuse(self, cookie: bytes, message: Record, why: str) -> None:
        """After "load limit" a SIP proxy tries its next node, as it would after our silence."""
        reply = {"result": "error", "error-reason": why}
        if message.get("command") == "offer" and "supports-load-limit" in Request(message).flags:
            reply = {"result": "load limit", "message": why}
        for source in self._waiting.pop(cookie)[2]:
            self.send(_written(cookie, reply, isinstance(message, _Json)), source)

    def _is_our_port(self, address: Address) -> bool:
        return address[1] == self.address[1] and is_local(address[0])

    def _is_aimed_at_us(self, request: Request) -> bool:
        """rtpengine would bring us that phone's datagrams, and we would take them for commands."""
        ours, text = self.address[1], request.text("sdp")
        if str(ours) not in text and str(ours - 1) not in text:
            return False
        sip_host = request.sip_host if "sip-source-address" in request.flags else None
        return any(
            self._is_our_port((host, port))
            for each in sdp.media_sections(text)
            for host in map(numeric_host, (each.address, each.rtcp_address, sip_host))
            for port in (each.port, each.rtcp_port or (each.port or 0) + 1)
            if host and port
        )

    def _call_for(self, request: Request) -> WatchedCall | None:
        call_id, watched = request.text("call-id"), self._around.watched
        is_new = call_id and call_id not in watched and len(watched) < _MOST_WATCHED
        if is_new and request.text("command") in ("offer", "answer"):
            # Of a call that began without us we cannot know, say, whether it is being recorded.
            unseen = "unseen" if request.text("to-tag") else None
            return self._watch(call_id, self._deleted.pop(hash(call_id), unseen))
        return watched.get(call_id)

    def _watch(self, call_id: str, barred: str | None) -> WatchedCall:
        call = self._around.watched[call_id] = WatchedCall(call_id, barred, self._around)
        self._link.run(call.watch())
        return call

    def _learn(
        self,
        call: WatchedCall,
        request: Request,
        message: Record,
        reply: Record,
        before: Negotiation | None,
    ) -> None:
        command, tag, branch = map(request.text, ("command", "from-tag", "via-branch"))
        for reason, pattern in _BARRING.items():
            if any(re.match(pattern, flag) for flag in request.flags):
                call.barred = reason
        told = reply.get("sdp")
        if command == "offer" and isinstance(told, str):
            call.offers.put((tag, branch), (message, told))
        elif command == "answer" and isinstance(told, str):
            offers = [offer for (sender, _), offer in call.offers.items() if sender == tag]
            if offer := call.offers.get((tag, branch)) or (offers and offers[-1]):
                call.negotiation = Negotiation(*offer, message, told)
        elif command == "delete" and _spares(request, before, call):
            call.negotiation = before
        elif command == "delete":
            self._deleted.put(hash(call.call_id), call.barred)
            self._around.watched.pop(call.call_id, None)
        elif command not in ("offer", "answer"):
            call.negotiation, call.barred = before, call.barred or "command"


def _spares(delete: Request, negotiation: Negotiation | None, call: WatchedCall) -> bool:
    """Whether a delete is for another fork than the one that has the call."""
    to_tag, branch = delete.deleted_tag, delete.text("via-branch")
    if negotiation is None:
        return bool(to_tag or branch) and len(call.offers) > 1
    tags = [party.tag for party in negotiation.parties]
    if to_tag:
        return to_tag not in tags
    is_known = any(branch == each for _, each in call.offers)
    return bool(branch) and is_known and branch != negotiation.parties[0].request.text("via-branch")


class _Json(dict[str, Any]):
    """A message that came as JSON, which rtpengine takes too."""


def _read(datagram: bytes) -> Record:
    """What we cannot read is no less passed on."""
    body = datagram.partition(b" ")[2]
    try:
        return _Json(json.loads(body)) if body.startswith(b"{") else ng.parse(body)
    except (ValueError, BadPacket, RecursionError):
        return {}


def _written(cookie: bytes, message: Record, as_json: bool) -> bytes:
    return (
        cookie + b" " + json.dumps(message).encode() if as_json else ng.serialise(cookie, message)
    )
