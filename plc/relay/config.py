"""What a relay is asked to do. It can be pickled, since workers get a copy."""

import math
from dataclasses import dataclass
from functools import cached_property

from plc.errors import InputError
from plc.model.samples import whole_number
from plc.playout.delay import DelayLimits
from plc.playout.unpaced import DEFAULT_WAIT_MS
from plc.relay.io.conversion import converted, outgoing_format
from plc.stream.settings import Settings
from transports.endpoint import Endpoint
from transports.packet import MAX_RATE_HZ, MIN_RATE_HZ, AudioFormat
from transports.rtp.payloads import PayloadMap
from transports.zeromq.curve import Keys

STREAM_FIELD = "{stream}"
MAX_STREAMS, MAX_WORKERS, MAX_EXPIRY_S = 10_000, 64, 3600.0
MAX_SINKS, _USUAL_EXPIRY_S = 8, 15.0
_RECORDED = ("capture", "file", "pipe")


@dataclass(frozen=True, kw_only=True)
class RelayConfig:
    """Each field stands for the flag of `plc relay` with a like name; see docs/relay.md."""

    source: Endpoint
    sinks: tuple[Endpoint, ...]
    from_connect: bool
    to_listen: bool
    raw_in: AudioFormat | None  # of a pipe, the microphone or headerless ZeroMQ
    to_raw: str | None
    codec: str | None
    to_rate: int | None
    to_channels: int | None
    no_pace: bool
    packet_ms: float | None
    payloads: PayloadMap  # those that the user has named
    sdp_out: str | None
    device: str | None
    keys: Keys | None
    limits: DelayLimits
    settings: Settings
    multi: bool
    streams: list[int]
    share: tuple[int, int] | None
    max_streams: int
    workers: int
    expire_s: float | None
    idle_exit_s: float | None
    once: bool

    def __post_init__(self) -> None:
        whole_number("--max-streams", self.max_streams, 1, MAX_STREAMS)
        whole_number("--workers", self.workers, 1, MAX_WORKERS)
        if self.to_rate is not None:
            whole_number("--to-rate", self.to_rate, MIN_RATE_HZ, MAX_RATE_HZ)
        if self.to_channels is not None:
            whole_number("--to-channels", self.to_channels, 1, 2)
        for broken, message in self._rules():
            if broken:
                raise InputError(message)

    @cached_property
    def virtual(self) -> bool:
        """Whether no end keeps time, so that the run may go as fast as it can."""
        timeless = all(sink.kind in ("file", "pipe") for sink in self.sinks)
        return self.source.kind in _RECORDED and timeless

    @cached_property
    def expiry_s(self) -> float:
        # A capture knows where its streams end, so there a silence is only a hold.
        knows_ends = self.source.kind == "capture" and self.virtual
        return self.expire_s or (MAX_EXPIRY_S if knows_ends else _USUAL_EXPIRY_S)

    def is_paced(self, sink: Endpoint) -> bool:
        """Whether `sink` gets what a listener would hear, and not the sender's own timeline."""
        if sink.kind == "speaker":
            return True
        recorded = self.source.kind != "capture" and (sink.kind == "file" or self.virtual)
        return not (recorded or self.no_pace)

    def codec_for(self, sink: Endpoint) -> str | None:
        """`codec`, unless `sink` takes bare samples or the codec is meant for another sink."""
        is_raw = sink.kind in ("pipe", "speaker") or (sink.kind == "zeromq" and self.to_raw)
        rtp_sinks = [each for each in self.sinks if each.kind in ("rtp", "reply")]
        is_for_rtp = self.codec in ("g722", "opus") and rtp_sinks
        return None if is_raw or (is_for_rtp and sink not in rtp_sinks) else self.codec

    def converted(self, given: AudioFormat, sink: Endpoint) -> AudioFormat:
        return converted(given, self.to_rate, self.to_channels, self.codec_for(sink))

    def outgoing(self, given: AudioFormat, sink: Endpoint) -> AudioFormat:
        return outgoing_format(self.converted(given, sink), sink, self.codec_for(sink))

    def wait_s(self, patient: bool) -> float:
        """How long a sink that is not paced waits for a missing packet."""
        named = (self.limits.delay_ms, self.limits.max_delay_ms) != (None, None)
        return self.limits.range_s[1] if named or patient else DEFAULT_WAIT_MS / 1000

    def _rules(self) -> list[tuple[object, str]]:
        source, kinds = self.source.kind, {sink.kind for sink in self.sinks}
        here, *there = ((end.kind, end.host, end.port) for end in (self.source, *self.sinks))
        raw = {"pipe", "speaker", "zeromq"} if self.to_raw else {"pipe", "speaker"}
        single = next((sink for sink in self.sinks if sink.kind in raw), None)
        unwritable = next((sink for sink in self.sinks if sink.kind in ("mic", "capture")), None)
        unnamed = any(each.kind == "file" and STREAM_FIELD not in each.text for each in self.sinks)
        framed = source == "zeromq" and self.raw_in is None
        has_ids = framed or source in ("rtp", "capture")
        share_fits = self.share is None or 1 <= self.share[0] <= self.share[1] <= 256
        expiry_fits = self.expire_s is None or 0 < self.expire_s <= MAX_EXPIRY_S
        idle_fits = self.idle_exit_s is None or 0 < self.idle_exit_s < math.inf
        return [
            (source in ("speaker", "reply"), f"{self.source} is not a source; use it with --to"),
            (unwritable, f"cannot write to {unwritable}; use it with --from"),
            (len(set(self.sinks)) < len(self.sinks), "the same --to is given twice; leave one out"),
            (len(self.sinks) > MAX_SINKS, f"give --to at most {MAX_SINKS} times"),
            (self.no_pace and kinds == {"speaker"}, "the speaker has a pace; leave out --no-pace"),
            ("reply" in kinds and source != "rtp", "--to reply needs --from rtp://HOST:PORT"),
            (
                self.source.port and here in there,
                "--from and --to are the same address, so the relay would feed itself",
            ),
            (self.from_connect and source != "zeromq", "--from-connect is for ZeroMQ"),
            (self.to_listen and "zeromq" not in kinds, "--to-listen is for ZeroMQ"),
            (
                self.raw_in and source not in ("pipe", "mic", "zeromq"),
                "--from-raw, --rate and --channels are for a pipe, mic or headerless ZeroMQ; "
                "for RTP give --payload-type",
            ),
            (self.to_raw and not kinds & {"pipe", "zeromq"}, "--to-raw is for a pipe or ZeroMQ"),
            (
                self.codec and kinds <= raw,
                "--codec is for packets and files; use --to-raw for a pipe",
            ),
            (self.sdp_out and "rtp" not in kinds, "--sdp-out needs --to rtp://HOST:PORT"),
            (
                (self.multi or self.streams) and not has_ids,
                f"{self.source} carries one stream; leave out --multi and --stream",
            ),
            (self.multi and single, f"{single} takes one stream; leave out --multi"),
            (
                self.multi and unnamed,
                f"with --multi, put {STREAM_FIELD} in the file's name: call-{STREAM_FIELD}.wav",
            ),
            (self.multi and self.once, "--once is for one stream; with --multi use --idle-exit"),
            (self.share and not framed, "--share needs a ZeroMQ source with headers"),
            (self.share and self.streams, "give --share or --stream, not both"),
            (not share_fits, "give --share as K/N, with K from 1 to N and N up to 256"),
            (self.workers > 1 and not self.multi, "--workers spreads streams; add --multi"),
            (self.workers > 1 and source == "capture", "a capture is replayed by one worker"),
            (
                self.workers > 1 and self.to_listen,
                "workers cannot share --to-listen; let them connect to a listener or a proxy",
            ),
            (not expiry_fits, f"give --expire up to {MAX_EXPIRY_S:g} s"),
            (not idle_fits, "give --idle-exit as a number of seconds above 0"),
        ]
