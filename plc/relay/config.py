"""What a relay is asked to do. It can be pickled, since workers get a copy."""

import math
from dataclasses import dataclass, field

from plc.errors import InputError
from plc.model.samples import whole_number
from plc.playout.delay import DelayLimits
from plc.stream.settings import Settings
from transports.endpoint import Endpoint
from transports.packet import AudioFormat
from transports.rtp.payloads import PayloadMap
from transports.zeromq.curve import Keys

STREAM_FIELD = "{stream}"
MAX_STREAMS, MAX_WORKERS, MAX_EXPIRY_S = 10_000, 64, 3600.0
_RECORDED = ("capture", "file", "pipe")


@dataclass(frozen=True, kw_only=True)
class RelayConfig:
    """Each field stands for the flag of `plc relay` with a like name; see docs/relay.md."""

    source: Endpoint
    sink: Endpoint
    source_listens: bool = True
    sink_listens: bool = False
    raw_in: AudioFormat | None = None  # of a pipe, the microphone or headerless ZeroMQ
    raw_out: str | None = None
    codec: str | None = None
    packet_ms: float | None = None
    payloads: PayloadMap = field(default_factory=dict)  # those that the user has named
    sdp_out: str | None = None
    device: str | None = None
    keys: Keys | None = None
    limits: DelayLimits = field(default_factory=DelayLimits)
    settings: Settings | None = None
    multi: bool = False
    streams: tuple[int, ...] = ()
    share: tuple[int, int] | None = None
    max_streams: int = 100
    workers: int = 1
    expire_s: float = 15.0
    idle_exit_s: float | None = None
    once: bool = False

    def __post_init__(self) -> None:
        whole_number("--max-streams", self.max_streams, 1, MAX_STREAMS)
        whole_number("--workers", self.workers, 1, MAX_WORKERS)
        for broken, message in self._rules():
            if broken:
                raise InputError(message)

    @property
    def virtual(self) -> bool:
        """Whether neither end keeps time, so that the run may go as fast as it can."""
        return self.source.kind in _RECORDED and self.sink.kind in ("file", "pipe")

    @property
    def records(self) -> bool:
        """Whether the output keeps the sender's timeline, and not what a listener would hear."""
        return self.source.kind != "capture" and (self.sink.kind == "file" or self.virtual)

    def _rules(self) -> list[tuple[object, str]]:
        source, sink = self.source.kind, self.sink.kind
        here, there = ((end.kind, end.host, end.port) for end in (self.source, self.sink))
        framed = source == "zeromq" and self.raw_in is None
        has_ids = framed or source in ("rtp", "capture")
        one_flow = sink in ("pipe", "speaker") or self.raw_out
        share_fits = self.share is None or 1 <= self.share[0] <= self.share[1] <= 256
        idle_fits = self.idle_exit_s is None or 0 < self.idle_exit_s < math.inf
        return [
            (source in ("speaker", "reply"), f"{self.source} is not a source; use it with --to"),
            (sink in ("mic", "capture"), f"cannot write to {self.sink}; use it with --from"),
            (sink == "reply" and source != "rtp", "--to reply needs --from rtp://HOST:PORT"),
            (
                self.source.port and here == there,
                "--from and --to are the same address, so the relay would feed itself",
            ),
            (not self.source_listens and source != "zeromq", "--from-connect is for ZeroMQ"),
            (self.sink_listens and sink != "zeromq", "--to-listen is for ZeroMQ"),
            (source == "pipe" and not self.raw_in, "a pipe has no header; give its --rate"),
            (
                self.raw_in and source not in ("pipe", "mic", "zeromq"),
                "--from-raw, --rate and --channels are for a pipe, mic or headerless ZeroMQ; "
                "for RTP give --payload-type",
            ),
            (self.raw_out and sink not in ("pipe", "zeromq"), "--to-raw is for a pipe or ZeroMQ"),
            (self.codec and one_flow, "--codec is for packets and files; use --to-raw for a pipe"),
            (self.sdp_out and sink != "rtp", "--sdp-out needs --to rtp://HOST:PORT"),
            (
                (self.multi or self.streams) and not has_ids,
                f"{self.source} carries one stream; leave out --multi and --stream",
            ),
            (self.multi and one_flow, f"{self.sink} takes one stream; leave out --multi"),
            (
                self.multi and sink == "file" and STREAM_FIELD not in self.sink.text,
                f"with --multi, put {STREAM_FIELD} in the file's name: call-{STREAM_FIELD}.wav",
            ),
            (self.multi and self.once, "--once is for one stream; with --multi use --idle-exit"),
            (self.share and not framed, "--share needs a ZeroMQ source with headers"),
            (self.share and self.streams, "give --share or --stream, not both"),
            (not share_fits, "give --share as K/N, with K from 1 to N and N up to 256"),
            (self.workers > 1 and not self.multi, "--workers spreads streams; add --multi"),
            (self.workers > 1 and source == "capture", "a capture is replayed by one worker"),
            (
                self.workers > 1 and self.sink_listens,
                "workers cannot share --to-listen; let them connect to a listener or a proxy",
            ),
            (not 0 < self.expire_s <= MAX_EXPIRY_S, f"give --expire up to {MAX_EXPIRY_S:g} s"),
            (not idle_fits, "give --idle-exit as a number of seconds above 0"),
        ]
