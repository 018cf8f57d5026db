"""The element `nmfplc`: pads, events, latency and properties around a `Track`."""

import sys
import threading
from collections import Counter
from dataclasses import asdict

import gi
import numpy as np

import plc
from plc.integrations.gstreamer.track import Format, Piece, Track

gi.require_version("Gst", "1.0")
from gi.repository import GObject, Gst  # noqa: E402

Gst.init(None)

_ORDER = "LE" if sys.byteorder == "little" else "BE"
_DTYPES = {f"S16{_ORDER}": np.int16, f"F32{_ORDER}": np.float32}
_CAPS = Gst.Caps.from_string(
    f"audio/x-raw, format={{{', '.join(_DTYPES)}}}, layout=interleaved, "
    "rate=[8000, 96000], channels=[1, 8]"
)
_COUNTERS = ("samples", "concealed_samples", "concealment_events", "model_fills", "fallback_fills")
_LOOKAHEAD_MS = 40  # bridges two 20 ms packets; more bridges longer gaps, and delays the audio
_Event = Gst.EventType
_ENDS_A_HOLE = (_Event.CAPS, _Event.SEGMENT, _Event.SEGMENT_DONE, _Event.STREAM_START, _Event.EOS)


class NmfPlc(Gst.Element):
    """A filter that turns GAP events and holes in the timestamps into audio."""

    __gtype_name__ = "GstNmfPlc"
    __gstmetadata__ = (
        "Packet-loss concealer",
        "Filter/Effect/Audio",
        "Fills GAP events and holes in the timestamps",
        "nmf-plc",
    )
    __gsttemplates__ = (
        Gst.PadTemplate.new("sink", Gst.PadDirection.SINK, Gst.PadPresence.ALWAYS, _CAPS),
        Gst.PadTemplate.new("src", Gst.PadDirection.SRC, Gst.PadPresence.ALWAYS, _CAPS),
    )

    def _set_lookahead_ms(self, value: int) -> None:
        # Not by a notify handler: with PyGObject 3.42, that frees an element that has no bin yet.
        self._lookahead_ns = value * Gst.MSECOND
        self.post_message(Gst.Message.new_latency(self))

    lookahead_ms = GObject.Property(
        getter=lambda self: self._lookahead_ns // Gst.MSECOND,
        setter=_set_lookahead_ms,
        type=int,
        minimum=0,
        maximum=1000,
        default=_LOOKAHEAD_MS,
        blurb="How long a gap waits for the audio after it. This adds to the latency",
    )

    @GObject.Property(type=Gst.Structure, flags=GObject.ParamFlags.READABLE, blurb="Counters")
    def stats(self) -> Gst.Structure:
        counts, stats = self._counts(), Gst.Structure.new_empty("application/x-nmfplc-stats")
        for name in _COUNTERS:
            value = GObject.Value(GObject.TYPE_UINT64, counts[name])
            stats.set_value(name.replace("_", "-"), value)
        return stats

    def __init__(self) -> None:
        super().__init__()
        self._sink, self._source = (
            Gst.Pad.new_from_template(each, each.name_template) for each in self.__gsttemplates__
        )
        # Functions, not bound methods: a pad that held the element would keep it alive for ever.
        self._sink.set_chain_function_full(lambda _, me, buffer: me._on_buffer(buffer))
        self._sink.set_event_function_full(lambda _, me, event: me._on_event(event))
        for pad in (self._sink, self._source):
            pad.set_query_function_full(lambda pad, me, query: me._on_query(pad, query))
            self.add_pad(pad)
        self._lock = threading.Lock()  # between the streaming thread and the timers
        self._track: Track | None = None
        self._earlier: Counter[str] = Counter()  # the counts of the tracks before it
        self._is_live = self._starts_anew = False
        self._lookahead_ns = _LOOKAHEAD_MS * Gst.MSECOND

    def do_change_state(self, transition: Gst.StateChange) -> Gst.StateChangeReturn:
        if transition == Gst.StateChange.NULL_TO_READY:
            plc.Assembler(8000)  # loads the engine, so that no buffer waits for it
        elif transition == Gst.StateChange.READY_TO_PAUSED:
            self._track, self._earlier = None, Counter()
        return Gst.Element.do_change_state(self, transition)

    def _on_query(self, pad: Gst.Pad, query: Gst.Query) -> bool:
        if query.type == Gst.QueryType.CAPS:
            return pad.proxy_query_caps(query)
        if query.type != Gst.QueryType.LATENCY:
            return pad.query_default(self, query)
        if not self._sink.peer_query(query):
            return False
        self._is_live, least_ns, most_ns = query.parse_latency()
        own_ns = self._lookahead_ns
        most_ns = most_ns if most_ns == Gst.CLOCK_TIME_NONE else most_ns + own_ns
        query.set_latency(self._is_live, least_ns + own_ns, most_ns)
        return True

    def _on_buffer(self, buffer: Gst.Buffer) -> Gst.FlowReturn:
        with self._lock:
            if self._track is None:
                return Gst.FlowReturn.NOT_NEGOTIATED
            form, data = self._track.format, buffer.extract_dup(0, buffer.get_size())
            if not data or len(data) % (form.channels * np.dtype(form.dtype).itemsize):
                Gst.warning(f"a buffer of {len(data)} bytes holds no whole samples; it is lost")
                return Gst.FlowReturn.OK
            audio: np.ndarray = np.frombuffer(data, form.dtype).reshape(-1, form.channels)
            start_ns = None if buffer.pts == Gst.CLOCK_TIME_NONE else buffer.pts
            pieces = self._track.receive(start_ns, audio)
            if len(pieces) == 1 and np.array_equal(pieces[0].audio, audio):
                self._starts_anew = False
                return self._source.push(buffer)  # with its flags and metadata
            return self._push(self._track, pieces)

    def _on_event(self, event: Gst.Event) -> bool:
        if not event.type & Gst.EventTypeFlags.SERIALIZED:
            return self._source.push_event(event)
        with self._lock:
            track = self._track
            if track and event.type == _Event.GAP and self._take_gap(track, *event.parse_gap()):
                return True
            if track and event.type in (*_ENDS_A_HOLE, _Event.GAP):
                self._push(track, track.fill_blind(track.lost_until_ns))
            if track and event.type in (_Event.FLUSH_STOP, _Event.SEGMENT):
                self._begin(track.format, None)
            elif event.type == _Event.CAPS:
                form = _format_of(event.parse_caps())
                if track is None or form != track.format:
                    self._begin(form, track.position_ns if track else None)
            return self._source.push_event(event)

    def _take_gap(self, track: Track, start_ns: int, duration_ns: int) -> bool:
        end_ns = start_ns if duration_ns == Gst.CLOCK_TIME_NONE else start_ns + duration_ns
        if not track.reaches(end_ns):
            return False
        track.lost_until_ns = max(track.lost_until_ns, end_ns)
        self._push(track, track.fill_blind(end_ns - self._lookahead_ns))
        if self._is_live and self._lookahead_ns:
            timer = threading.Timer(self._lookahead_ns / Gst.SECOND, self._give_up, (track, end_ns))
            timer.daemon = True
            timer.start()
        return True

    def _give_up(self, track: Track, end_ns: int) -> None:
        with self._lock:
            if track is self._track:
                self._push(track, track.fill_blind(min(end_ns, track.lost_until_ns)))

    def _begin(self, form: Format, start_ns: int | None) -> None:
        self._earlier, self._track = self._counts(), Track(form, start_ns)
        self._starts_anew = start_ns is None

    def _counts(self) -> Counter[str]:
        track = self._track
        return self._earlier + Counter(asdict(track.concealer.stats) if track else {})

    def _push(self, track: Track, pieces: list[Piece]) -> Gst.FlowReturn:
        for start_ns, audio in pieces:
            buffer = Gst.Buffer.new_wrapped(audio.tobytes())
            buffer.pts, buffer.duration = start_ns, track.duration_ns(len(audio))
            if self._starts_anew:
                buffer.set_flags(Gst.BufferFlags.DISCONT)
                self._starts_anew = False
            if (result := self._source.push(buffer)) != Gst.FlowReturn.OK:
                return result
        return Gst.FlowReturn.OK


def _format_of(caps: Gst.Caps) -> Format:
    fields = caps.get_structure(0)
    rate, channels, name = (fields.get_value(key) for key in ("rate", "channels", "format"))
    return Format(rate, channels, _DTYPES[name])


FACTORY = ("nmfplc", Gst.Rank.NONE, NmfPlc)
