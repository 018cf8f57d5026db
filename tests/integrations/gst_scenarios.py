"""Drives the element through its pads. It is a program for the environment of `plc gst-env`."""

import gc
import queue
import sys
import weakref

import numpy as np

from plc.evaluate.metrics import snr_db
from tests.playout.voices import voice

MS = 10**6
Gst = None


class Bench:
    """An element between two pads of ours. `out` has what it pushed: buffers, and event names."""

    def __init__(self, lookahead_ms=40, live=False):
        self.element, self.out = Gst.ElementFactory.make("nmfplc"), queue.Queue()
        self.element.set_property("lookahead-ms", lookahead_ms)
        self.source, self.sink = (
            Gst.Pad.new_from_template(self.element.get_pad_template(name), name)
            for name in ("src", "sink")
        )

        def answer(pad, _, query):
            if query.type == Gst.QueryType.LATENCY:
                query.set_latency(live, 7 * MS, 100 * MS)
                return True
            return pad.query_default(None, query)

        out = self.out
        self.source.set_query_function_full(answer)
        self.sink.set_chain_function_full(lambda _, __, one: out.put(one) or Gst.FlowReturn.OK)
        self.sink.set_event_function_full(lambda _, __, one: not out.put(one.type.value_nick))
        self.source.link(self.element.get_static_pad("sink"))
        self.element.get_static_pad("src").link(self.sink)
        self.element.set_state(Gst.State.PLAYING)
        assert self.source.set_active(True) and self.sink.set_active(True)
        self.send(Gst.Event.new_stream_start("test"))
        self.caps(8000, 1, "S16LE")
        self.segment()
        self.taken()

    def __del__(self):
        self.element.set_state(Gst.State.NULL)

    def send(self, event):
        assert self.source.push_event(event)

    def caps(self, rate, channels, name):
        text = f"audio/x-raw,format={name},rate={rate},channels={channels},layout=interleaved"
        self.send(Gst.Event.new_caps(Gst.Caps.from_string(text)))
        audio = np.tile(voice(rate), channels)
        self.audio = audio if name == "F32LE" else np.rint(audio * 32768).astype(np.int16)
        self.size = rate // 50

    def segment(self):
        segment = Gst.Segment()
        segment.init(Gst.Format.TIME)
        self.send(Gst.Event.new_segment(segment))

    def push(self, *packets, skew_ms=0):
        for k in packets:
            buffer = Gst.Buffer.new_wrapped(self.audio[k * self.size :][: self.size].tobytes())
            buffer.pts = (20 * k + skew_ms) * MS
            assert self.source.push(buffer) == Gst.FlowReturn.OK

    def gap(self, start_ms, duration_ms):
        self.send(Gst.Event.new_gap(start_ms * MS, duration_ms * MS))

    def taken(self):
        return [self.out.get() for _ in range(self.out.qsize())]

    def heard(self):
        data = [b.extract_dup(0, b.get_size()) for b in self.taken() if not isinstance(b, str)]
        return np.frombuffer(b"".join(data), self.audio.dtype).reshape(-1, self.audio.shape[1])

    def outline(self):
        """Event names, and the start and length of each buffer in milliseconds."""
        ms = 1000 / (self.size * 50 * self.audio[0].nbytes)
        return [
            each if isinstance(each, str) else (each.pts / MS, each.get_size() * ms)
            for each in self.taken()
        ]


def every_format_is_filled():
    for form in [(8000, 1, "S16LE"), (44_100, 2, "F32LE"), (96_000, 8, "S16LE")]:
        bench = Bench()
        bench.caps(*form)
        bench.push(*range(10), *range(11, 14))
        heard, clean, size = bench.heard(), bench.audio.astype(float), bench.size
        assert len(heard) == 14 * size and np.array_equal(heard[: 10 * size], clean[: 10 * size])
        assert snr_db(clean[10 * size : 11 * size], heard[10 * size : 11 * size]) > 6


def repeated_gaps_count_once_and_are_filled_from_both_sides():
    def fill(lookahead_ms, gaps):
        bench = Bench(lookahead_ms)
        bench.push(*range(10))
        for _ in range(gaps):
            bench.gap(200, 20)
        bench.push(11)
        return bench.heard()

    assert np.array_equal(fill(40, 2), fill(0, 0))
    assert len(fill(0, 2)) == 12 * 160 and not np.array_equal(fill(0, 2), fill(0, 0))


def a_long_gap_is_filled_blind_a_lookahead_behind():
    bench = Bench()
    bench.push(0)
    bench.gap(20, 40)
    assert bench.outline() == [(0, 20)]
    bench.gap(60, 40)
    assert bench.outline() == [(20, 40)]
    bench.push(5)
    assert bench.outline() == [(60, 40), (100, 20)]


def a_gap_that_promised_too_much_adds_no_time():
    bench = Bench(0)
    bench.push(0)
    bench.gap(20, 50)
    bench.push(2, 3, 4)
    assert bench.outline() == [(0, 20), (20, 50), (70, 10), (80, 20)]


def bent_timestamps_are_no_holes():
    bench = Bench()
    for k, skew_ms in [(0, 0), (1, 3), (2, 1), (4, 4), (5, 2)]:
        bench.push(k, skew_ms=skew_ms)
    assert len(bench.heard()) == 6 * 160


def latency_is_reported_and_a_live_gap_is_not_held_for_ever():
    bench, query = Bench(30, live=True), Gst.Query.new_latency()
    assert bench.sink.peer_query(query)
    assert tuple(query.parse_latency()) == (True, 37 * MS, 130 * MS)
    bench.push(0)
    bench.gap(20, 20)
    assert [bench.out.get(timeout=30).pts for _ in range(2)] == [0, 20 * MS]


def the_end_and_new_caps_wait_for_the_fill():
    bench = Bench()
    bench.push(0)
    bench.gap(20, 20)
    bench.caps(16_000, 2, "F32LE")
    assert [each if each == "caps" else each.get_size() for each in bench.taken()] == [
        320,
        320,
        "caps",
    ]
    bench.push(3)
    bench.gap(80, 20)
    bench.send(Gst.Event.new_eos())
    assert bench.outline() == [(40, 20), (60, 20), (80, 20), "eos"]
    stats = bench.element.get_property("stats")
    assert (stats["samples"], stats["concealed-samples"]) == (2 * 160 + 3 * 320, 160 + 2 * 320)


def a_flush_forgets_the_gap_and_a_jump_is_passed_on():
    bench = Bench()
    bench.gap(0, 20)
    bench.push(1)
    bench.gap(40, 20)
    bench.send(Gst.Event.new_flush_start())
    bench.send(Gst.Event.new_flush_stop(True))
    bench.segment()
    bench.push(50)
    bench.gap(1020, 100_000)
    bench.push(51, skew_ms=100_000)
    flush = ["flush-start", "flush-stop", "segment"]
    assert bench.outline() == ["gap", (20, 20), *flush, (1000, 20), "gap", (101_020, 20)]


def a_seek_fills_nothing():
    pipeline = Gst.parse_launch(
        "audiotestsrc samplesperbuffer=160 ! nmfplc name=plc ! audio/x-raw,rate=8000,format=F32LE"
        " ! fakesink name=sink"
    )
    pipeline.set_state(Gst.State.PAUSED)
    for second in (5, 2):
        pipeline.get_state(30 * Gst.SECOND)
        assert pipeline.seek_simple(Gst.Format.TIME, Gst.SeekFlags.FLUSH, second * Gst.SECOND)
        pipeline.get_state(30 * Gst.SECOND)
        sample = pipeline.get_by_name("sink").get_property("last-sample")
        assert sample.get_buffer().pts == second * Gst.SECOND
    assert pipeline.get_by_name("plc").get_property("stats")["concealed-samples"] == 0
    pipeline.set_state(Gst.State.NULL)


def a_live_pipeline_takes_on_the_latency():
    def latency_ns(element):
        pipeline = Gst.parse_launch(f"audiotestsrc is-live=true ! {element} ! fakesink sync=true")
        pipeline.set_state(Gst.State.PLAYING)
        pipeline.get_state(30 * Gst.SECOND)
        query = Gst.Query.new_latency()
        assert pipeline.query(query)
        pipeline.set_state(Gst.State.NULL)
        return query.parse_latency()[1]

    assert latency_ns("nmfplc") - latency_ns("identity") == 40 * MS


def a_finished_element_is_freed():
    bench = Bench()
    bench.push(0, 2)
    track = weakref.ref(bench.element._track)
    del bench
    gc.collect()
    assert track() is None


SCENARIOS = [
    every_format_is_filled,
    repeated_gaps_count_once_and_are_filled_from_both_sides,
    a_long_gap_is_filled_blind_a_lookahead_behind,
    a_gap_that_promised_too_much_adds_no_time,
    bent_timestamps_are_no_holes,
    latency_is_reported_and_a_live_gap_is_not_held_for_ever,
    the_end_and_new_caps_wait_for_the_fill,
    a_flush_forgets_the_gap_and_a_jump_is_passed_on,
    a_seek_fills_nothing,
    a_live_pipeline_takes_on_the_latency,
    a_finished_element_is_freed,
]

if __name__ == "__main__":
    import traceback

    import gi

    gi.require_version("Gst", "1.0")
    from gi.repository import Gst

    Gst.init(None)
    for scenario in SCENARIOS:
        try:
            scenario()
            print(scenario.__name__)
        except Exception:
            traceback.print_exc(file=sys.stderr)
