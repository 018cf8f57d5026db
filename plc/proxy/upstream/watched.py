"""One of rtpengine's calls: what its signalling has said, and when to take it and give it back."""

import random
import time
from collections import Counter
from dataclasses import dataclass, field

from plc.proxy.call_table import CallTable
from plc.proxy.ports import Full
from plc.proxy.upstream import loss
from plc.proxy.upstream.detour import Detour
from plc.proxy.upstream.journal import Journal
from plc.proxy.upstream.link import Failure, Link, Silence, Turns
from plc.proxy.upstream.negotiation import Negotiation, Party
from plc.service.ledger import Record
from transports.recent import Recent

# Each call is asked about this often, unless that would make more questions a second than this.
_POLL_S, _POLLS_PER_S = 2.0, 120
_SETTLING_S = 0.3  # after signalling, and after a switch
# Where packets seem to be missing, a close look tells loss from pauses. It costs CPU, so only a few
# calls get one at a time, and calls that have had one for nothing get fewer of those places.
_LOOK_EVERY_S, _LOOK_S, _MOST_LOOKS, _MOST_REPEATED_LOOKS = 0.08, 6.0, 24, 6
_FEWEST_EXPECTED, _AGREEING_COUNTS = 50, 4  # fewer would take jitter for loss
# How long a call is not taken again, by why it was given back.
_RESTS_S = {"cpu": 30.0, "unreachable": 60.0, "refused": 600.0, "clean": 10.0}
_MOST_TAKES = 30  # rtpengine keeps the ports of each until the call ends
_KEPT_OFFERS = 32


@dataclass
class Surroundings:
    """What all the watched calls share."""

    link: Link
    calls: CallTable
    journal: Journal
    watched: dict[str, "WatchedCall"] = field(default_factory=dict)
    left_alone: Counter[str] = field(default_factory=Counter)
    looks: int = 0
    pause: tuple[str, float] = ("", 0.0)  # why no call is to be taken, and until when


class WatchedCall:
    """Whoever changes its wiring holds `turn`. A call that is `barred` is never taken."""

    def __init__(self, call_id: str, barred: str | None, around: Surroundings) -> None:
        self.call_id, self.barred, self._around = call_id, barred, around
        self.turn = Turns(around.link)
        self.offers = Recent[tuple[str, str], tuple[Record, str]](_KEPT_OFFERS)  # by tag and branch
        self.negotiation: Negotiation | None = None  # None while an offer is open
        self.detour: Detour | None = None
        self.last_signal: int | None = None  # rtpengine's time of it; None after any of ours
        self._owed: str | None = None  # why it has to be given back, once rtpengine replies again
        self._rests_until_s, self._takes, self._has_had_look = 0.0, 0, False
        self._counted = set[str]()

    @property
    def _is_watched(self) -> bool:
        return self._around.watched.get(self.call_id) is self

    async def watch(self) -> None:
        around, seen, counts = self._around, None, list[list[loss.Count]]()
        due_s = time.monotonic() + _POLL_S
        while self._is_watched or self.detour:
            await around.link.sleep(_SETTLING_S * random.uniform(0.5, 1.5))  # not all at once
            if self._owed:
                await self.give_back(self._owed)
            if (self.negotiation, self.detour) != seen:
                seen, counts, due_s = (self.negotiation, self.detour), [], 0
            if time.monotonic() < due_s or not self._is_watched:
                continue
            pause_s = max(_POLL_S, len(around.watched) / _POLLS_PER_S)
            is_new = self.detour and time.monotonic() - self.detour.started_s < 1
            due_s = 0 if is_new else time.monotonic() + pause_s - _SETTLING_S / 2
            try:
                await self._judge(counts)
            except Silence:
                counts.clear()
            except Failure:  # it has ended with no delete, or by one that did not pass us
                await self.give_back("delete")
                if self._is_watched and not self.turn.is_held:
                    del around.watched[self.call_id]

    async def _count(self) -> tuple[Record, list[loss.Count]]:
        """The reply to `query`, and each phone's count, unless signalling has come between."""
        negotiation = self.negotiation
        figures = await self._around.link.ask({"command": "query", "call-id": self.call_id})
        if (
            self.barred == "unseen"
            and figures.get("last signal", 2) - figures.get("created", 0) < 2
        ):
            self.barred = None  # its first offer had a to-tag because it came in a 200
        if not (negotiation and negotiation is self.negotiation and negotiation.has_media):
            return figures, []
        if not (self.detour or self.turn.is_held):
            self.last_signal = self.last_signal or figures.get("last signal")
            if self.last_signal != figures.get("last signal"):  # an offer has gone round us
                self.negotiation = None
                return figures, []
        parties, now_s = negotiation.parties, time.monotonic()
        try:
            return figures, [loss.count_of(figures, p.tag, p.line, now_s) for p in parties]
        except (KeyError, IndexError):
            return figures, []

    async def _judge(self, history: list[list[loss.Count]]) -> None:
        negotiation, detour = self.negotiation, self.detour
        figures, counts = await self._count()
        if detour and detour is self.detour:
            if reason := detour.review(figures, counts, self._around.calls.config.repair_above):
                await self.give_back(reason)
        elif negotiation and counts and time.monotonic() >= self._rests_until_s:
            history[:] = [*history[-3:], counts]
            share = self._around.calls.config.repair_above
            lossy = await self._lossy(negotiation, history, share) if share else []
            if lossy or not share:
                history.clear()
                async with self.turn:
                    if self.negotiation is negotiation and self._is_watched and not self.detour:
                        await self._take(negotiation, lossy)

    async def _lossy(
        self, negotiation: Negotiation, history: list[list[loss.Count]], share: float
    ) -> list[Party]:
        around = self._around
        if len(history) < 2:
            return []
        ways = list(zip(negotiation.parties, map(list, zip(*history, strict=True)), strict=True))
        if any(each.numbered for each in history[-1]):
            return _losing([(party, loss.by_numbers(counts)) for party, counts in ways], share)
        rough = [loss.by_rate(counts, party.packets_per_s) for party, counts in ways]
        if lossy := _losing([(p, loss.by_reports(c, p.packets_per_s)) for p, c in ways], share):
            return lossy + [p for (p, _), each in zip(ways, rough, strict=True) if each.lost > 1]
        places = _MOST_REPEATED_LOOKS if self._has_had_look else _MOST_LOOKS
        if around.looks >= places or all(e.lost < max(1.5, share * e.expected) for e in rough):
            return []
        around.looks += 1
        try:
            return await self._look_closely(negotiation, share)
        finally:
            around.looks -= 1
            self._has_had_look = True

    async def _look_closely(self, negotiation: Negotiation, share: float) -> list[Party]:
        ways, agreeing = [(party, list[loss.Count]()) for party in negotiation.parties], 0
        stop_s = time.monotonic() + _LOOK_S
        while time.monotonic() < stop_s and (latest := (await self._count())[1]):
            if self.negotiation is not negotiation:
                break
            for (_, counts), count in zip(ways, latest, strict=True):
                counts.append(count)
            lossy = _losing([(p, loss.by_steady_rate(c, p.packets_per_s)) for p, c in ways], share)
            agreeing = agreeing + 1 if lossy else 0
            if agreeing >= _AGREEING_COUNTS:
                return lossy
            await self._around.link.sleep(_LOOK_EVERY_S)
        return []

    async def _take(self, negotiation: Negotiation, lossy: list[Party]) -> None:
        around = self._around
        reason = self.barred or negotiation.obstacle(lossy)
        if not reason and time.monotonic() < around.pause[1]:
            reason = around.pause[0]
        if reason or self._takes >= _MOST_TAKES:
            self._leave_alone(reason or "limit")
            return
        detour = Detour(negotiation, around.link, around.calls)
        try:
            around.journal.write(
                self.call_id, {"tags": detour.tags, "negotiation": negotiation.saved}
            )
            detour.open_ports()
        except (Full, OSError) as error:
            around.journal.erase(self.call_id)
            self._leave_alone("limit", f": {error}")
            return
        self.detour, self._takes = detour, self._takes + 1
        try:
            await detour.wire()
        except Failure as error:
            self._leave_alone("refused", f": {error}")
            await self.give_back_in_turn("refused")

    def _leave_alone(self, reason: str, detail: str = "") -> None:
        self._rests_until_s = time.monotonic() + 3 * _POLL_S
        if reason not in self._counted:
            self._counted.add(reason)
            self._around.left_alone[reason] += 1
            message = f"call {self.call_id[:80]} is left to rtpengine ({reason}{detail})"
            self._around.calls.loop.notice(f"left {reason}", message)

    async def give_back(self, reason: str) -> None:
        async with self.turn:
            await self.give_back_in_turn(reason)

    async def give_back_in_turn(self, reason: str) -> None:
        if not self.detour:
            return
        self._owed = self._owed or reason
        try:
            await self.detour.unwire()
        except Silence:  # until then its audio goes on through us
            return
        reason, self._owed = self._owed, None
        self.detour.close(reason)
        if self.negotiation is self.detour.negotiation and not self.detour.must_rejoin:
            self.negotiation = None  # someone else has joined the phones, in a way that we missed
        self.detour = self.last_signal = None
        self._around.journal.erase(self.call_id)
        if reason == "unreachable":  # the next call would fall silent too
            self._around.pause = reason, time.monotonic() + _RESTS_S[reason]
        if reason in ("cpu", "unreachable"):
            self._leave_alone(reason)
        self._rests_until_s = time.monotonic() + _RESTS_S.get(reason, 0)


def _losing(losses: list[tuple[Party, loss.Loss]], share: float) -> list[Party]:
    """None, unless one surely loses more than `share`; and then all that may lose anything."""
    is_sure = any(
        each.expected >= _FEWEST_EXPECTED
        and each.lost >= each.doubt + 1.5
        and each.lost > share * each.expected
        for _, each in losses
    )
    return [party for party, each in losses if is_sure and each.lost >= 1.5]
