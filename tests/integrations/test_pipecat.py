import asyncio
import json
import socket
import threading

import numpy as np
import pytest

import plc
from plc.evaluate.metrics import snr_db
from tests.integrations import rig
from tests.playout.voices import voice
from tests.support import need_module
from transports.codecs import pcm

CASE = rig.lossy(voice(8000), 8000, seed=0)
PAYLOADS = [pcm.encode(each, "pcmu") for each in np.split(CASE.clean, 80)]
WHOLE = pcm.decode(b"".join(PAYLOADS), "pcmu", 1)


@pytest.fixture
def ours():
    need_module("pipecat")
    from plc.integrations import pipecat

    return pipecat


def heard(serializer, messages, rate=8000):
    return asyncio.run(rig.through_serializer(serializer, messages, rate))


def assert_filled(audio):
    assert len(audio) == len(CASE.clean)
    missing = CASE.missing()
    assert snr_db(CASE.clean[missing], audio[missing]) > 6
    assert snr_db(CASE.clean[~missing], audio[~missing]) > 25


@pytest.mark.parametrize(
    ("name", "arguments", "encoding"),
    [("Twilio", (), "pcmu"), ("Telnyx", ("PCMA", "PCMU"), "pcma"), ("Exotel", (), "s16le")],
)
def test_holes_in_the_timestamps_are_filled(ours, name, arguments, encoding):
    serializer = rig.offline(getattr(ours, f"{name}FrameSerializer"), *arguments)
    assert_filled(heard(serializer, rig.twilio_messages(CASE, encoding)))
    assert serializer.stats.packets_lost == 8


def test_plivos_holes_show_in_its_numbers(ours):
    messages = [rig.media(k, 17 * 10**11 + 7 * k, each) for k, each in rig.arrived(CASE, "pcmu")]
    assert_filled(heard(rig.offline(ours.PlivoFrameSerializer), messages))


def test_telnyxs_chunks_are_put_in_order(ours):
    order = [*range(10), 11, 12, 10, *range(13, 80)]
    messages = [rig.media(k, 20 * k, PAYLOADS[k]) for k in order]
    serializer = rig.offline(ours.TelnyxFrameSerializer, "PCMU", "PCMU")
    assert np.array_equal(heard(serializer, messages), WHOLE)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda k: (k, 20 * k + 5),
        lambda k: (k, 20 * k + k * k % 13),
        lambda k: (k, 160 * k),
        lambda k: (1, 0),
        lambda k: (None, "soon"),
    ],
    ids=["steady", "wall clock", "in samples", "constant", "absent"],
)
def test_audio_without_loss_is_untouched_whatever_its_stamps(ours, stamp):
    messages = [rig.media(*stamp(k), payload) for k, payload in enumerate(PAYLOADS)]
    assert np.array_equal(heard(rig.offline(ours.TwilioFrameSerializer), messages), WHOLE)


def test_a_long_chunk_is_untouched(ours):
    messages = [rig.media(1, 0, b"".join(PAYLOADS[:70])), rig.media(2, 1400, PAYLOADS[70])]
    audio = heard(rig.offline(ours.TwilioFrameSerializer), messages)
    assert np.array_equal(audio, WHOLE[: 71 * 160])


def test_a_bad_message_is_a_loss_and_the_call_goes_on(ours):
    bad = ["{", "[]", "{}", b"\xff", '{"event": "media", "media": 3}', '{"event": "media"}']
    bad += [json.dumps({"event": "media", "media": {"payload": each}}) for each in ("A", 5)]
    messages = [
        bad.pop() if CASE.lost[k] else rig.media(k, 20 * k, payload)
        for k, payload in enumerate(PAYLOADS)
    ]
    assert_filled(heard(rig.offline(ours.TwilioFrameSerializer), messages))


def test_a_pipeline_gets_gapless_audio_and_keys_and_its_loop_runs_no_fill(ours, monkeypatch):
    from pipecat.frames.frames import InputAudioRawFrame, InputDTMFFrame
    from pipecat.pipeline.pipeline import Pipeline
    from pipecat.pipeline.worker import PipelineWorker
    from pipecat.processors.frame_processor import FrameProcessor
    from pipecat.transports.websocket import server
    from pipecat.workers.runner import WorkerRunner
    from websockets.asyncio.client import connect

    threads, frames = set(), asyncio.Queue()
    for name in ("__init__", "push", "flush"):

        def noting(*arguments, method=getattr(plc.Assembler, name), **options):  # noqa: B008
            threads.add(threading.current_thread())
            return method(*arguments, **options)

        monkeypatch.setattr(plc.Assembler, name, noting)

    class Listener(FrameProcessor):
        async def process_frame(self, frame, direction):
            await super().process_frame(frame, direction)
            if isinstance(frame, InputAudioRawFrame | InputDTMFFrame):
                frames.put_nowait(frame)
            await self.push_frame(frame, direction)

    async def talk(port):
        options = server.SingleClientWebsocketServerParams(
            audio_in_enabled=True,
            audio_in_sample_rate=8000,
            serializer=ours.TwilioFrameSerializer(
                "stream",
                params=ours.TwilioFrameSerializer.InputParams(auto_hang_up=False, sample_rate=8000),
            ),
        )
        transport = server.SingleClientWebsocketServerTransport(options, "127.0.0.1", port)
        ready, runner = asyncio.Event(), WorkerRunner(handle_sigint=False)
        transport.add_event_handler("on_websocket_ready", lambda _: ready.set())
        await runner.add_workers(PipelineWorker(Pipeline([transport.input(), Listener()])))
        running, audio, keys = asyncio.create_task(runner.run()), b"", []
        await ready.wait()
        async with connect(f"ws://127.0.0.1:{port}", proxy=None) as line:
            key = json.dumps({"event": "dtmf", "dtmf": {"digit": "5"}})
            for message in [key, *rig.twilio_messages(CASE), '{"event": "stop"}']:
                await line.send(message)
            while len(audio) < 2 * len(CASE.clean) or not keys:
                frame = await frames.get()
                if isinstance(frame, InputDTMFFrame):
                    keys.append(frame.button.value)
                else:
                    audio += frame.audio
        await runner.cancel()
        await running
        return pcm.decode(audio, "s16le", 1), keys

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    audio, keys = asyncio.run(asyncio.wait_for(talk(port), 60))
    assert_filled(audio)
    assert keys == ["5"] and threads and threading.current_thread() not in threads


def test_the_audio_comes_at_the_pipelines_rate_as_pipecats_own_would(ours):
    from pipecat.serializers.twilio import TwilioFrameSerializer as Stock

    def at_16_khz(kind):
        params = kind.InputParams(auto_hang_up=False, resampler_clear_after_secs=None)
        messages = [rig.media(k, 20 * k, payload) for k, payload in enumerate(PAYLOADS)]
        return heard(kind("stream", params=params), messages, 16_000)

    wide = at_16_khz(ours.TwilioFrameSerializer)
    assert len(wide) > 1.8 * len(WHOLE)
    assert np.allclose(wide, at_16_khz(Stock), atol=4 / 32768)  # the resampler dithers
