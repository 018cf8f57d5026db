"""`plc demo`: simulated loss and its concealment, as files and a page, or live."""

import argparse
import itertools
import math
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from plc.cli import options
from plc.cli.progress import Progress
from plc.errors import InputError
from plc.service import signals, terminal

if TYPE_CHECKING:
    import numpy as np

    from plc.demo.showcase import Excerpt
    from transports.impair import Network

EXAMPLE = "plc demo song.flac --loss 0.15 --burst 3\n  plc demo mic --live"
_DEFAULT_OUT = Path("plc-demo")
_DEFAULT_S, _LONGEST_S = 20.0, 120.0
_DEFAULT_DELAY_MS, _LONGEST_DELAY_MS = 40.0, 1000.0
_QUICKLY_SCORED_S = 10.0  # a longer clip gets a warning that perceptual scores are slow
_MICROPHONE_RATE_HZ = 48_000
_SYNTHETIC = "This clip is synthesised. For a recording of your own, run: plc demo FILE"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", nargs="?", metavar="FILE", help="clean audio, or mic (default: a built-in clip)")
    add("--out", type=Path, metavar="DIR", help=f"the folder to write (default: {_DEFAULT_OUT})")
    options.add_loss_options(parser)
    add("--trace", type=Path, metavar="FILE", help="recorded loss, repeated or cut to fit")
    add("--jitter-ms", type=float, default=0.0, metavar="N", help="delay each packet by up to this")
    add(
        "--delay-ms",
        type=float,
        metavar="N",
        help="the jitter buffer; later packets are lost (default: 40, or a packet if longer)",
    )
    options.add_packet_options(parser)
    add(
        "--seconds",
        type=float,
        metavar="N",
        help="how much to use, up to 120 (default: 20); with --live, when to stop (default: never)",
    )
    options.add_metrics_option(parser)
    add("--live", action="store_true", help="play to the speaker, with keys that change the loss")
    add("--device", metavar="NAME", help="the sound card for --live, by name or number")


def run(args: argparse.Namespace) -> int:
    from transports.impair import Network

    if not args.live and (args.source == "mic" or args.device):
        raise InputError("mic and --device are for the live demo; add --live")
    if args.live and (args.out or args.metrics):
        raise InputError("the live demo writes nothing; leave out --out and --metrics")
    if args.seconds is not None and not 0 < args.seconds <= (1e9 if args.live else _LONGEST_S):
        raise InputError(f"--seconds is {args.seconds:g}; give over 0, and up to 120 for a page")
    if args.delay_ms is not None and not 0 <= args.delay_ms <= _LONGEST_DELAY_MS:
        raise InputError(f"--delay-ms is {args.delay_ms:g}; give 0 to {_LONGEST_DELAY_MS:g}")
    *_, seed = options.simulated_loss(args)
    network = Network(jitter_ms=args.jitter_ms, seed=seed)
    with signals.terminate_as_interrupt():
        (_play_live if args.live else _write_page)(args, network)
    return 0


def _delay_ms(args: argparse.Namespace, size: int, rate: int) -> float:
    return max(_DEFAULT_DELAY_MS, 1000 * size / rate) if args.delay_ms is None else args.delay_ms


def _excerpt(args: argparse.Namespace) -> "Excerpt":
    from plc.demo import clip
    from plc.demo.showcase import Excerpt, read_excerpt

    seconds = args.seconds or _DEFAULT_S
    if args.source is not None:
        return read_excerpt(Path(args.source), seconds)
    audio = clip.synthesise()[: round(seconds * clip.SAMPLE_RATE)]
    return Excerpt(clip.NAME, audio, clip.SAMPLE_RATE, notes=(_SYNTHETIC,))


def _write_page(args: argparse.Namespace, network: "Network") -> None:
    import numpy as np

    from plc.demo import showcase
    from plc.evaluate import metrics
    from plc.evaluate.case import Case, is_speech_rate
    from transports.files.atomic import check_writable
    from transports.files.audio import refuse_overwrite
    from transports.files.traces import read_trace
    from transports.impair import loss_flags

    chosen, excerpt = options.chosen_metrics(args), _excerpt(args)
    rate = excerpt.sample_rate
    size = options.packet_size(args, rate)
    packets = len(excerpt.audio) // size
    if packets == 0:
        raise InputError(f"{excerpt.name} is shorter than one packet; give more audio")
    if args.trace:
        trace = read_trace(args.trace)
        lost = np.resize(trace, packets)
        if abs(len(trace) - packets) > 1:
            fitted = "repeated" if len(trace) < packets else "cut"
            note = f"The trace has {len(trace)} flags, and was {fitted} to fit {packets} packets."
            excerpt = replace(excerpt, notes=(note, *excerpt.notes))
    else:
        lost = loss_flags(packets, *options.simulated_loss(args))
    case = Case(excerpt.audio[: packets * size], rate, size, lost, is_speech_rate(rate))
    if chosen is None:
        chosen = [name for name in metrics.usual_metrics(case) if metrics.installed(name)]
    slow = list(filter(metrics.is_perceptual, chosen))
    folder = args.out or _DEFAULT_OUT
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give --out a folder")
    folder.mkdir(parents=True, exist_ok=True)
    for name in (showcase.PAGE, *showcase.AUDIO_FILES.values()):
        for source in filter(None, (args.source, args.trace)):
            refuse_overwrite(source, folder / name)
        check_writable(folder / name)
    delay_ms = _delay_ms(args, size, rate)
    with Progress(showcase.STEPS, "demo") as bar:
        if slow and case.duration_s > _QUICKLY_SCORED_S:
            bar.say(
                f"Scoring {case.duration_s:.0f} s of each version with {', '.join(slow)} "
                "can take minutes. --metrics none skips that."
            )
        chosen = ["snr", *slow]
        summary = showcase.make_demo(excerpt, case, network, delay_ms, chosen, folder, bar.advance)
    terminal.show(summary)


def _play_live(args: argparse.Namespace, network: "Network") -> None:
    from plc.demo import live
    from plc.demo.keyboard import key_presses
    from transports.device import Speaker, find_device
    from transports.files.traces import read_trace

    trace = read_trace(args.trace) if args.trace else None
    loss, burst, _ = options.simulated_loss(args)
    with ExitStack() as stack:
        rate, channels, size, blocks = _live_source(args, stack)
        find_device("output", args.device)
        delay_ms = _delay_ms(args, size, rate)
        simulation = live.Simulation(
            rate, channels, loss=loss, burst=burst, network=network, delay_ms=delay_ms, trace=trace
        )
        if args.seconds:
            blocks = itertools.islice(blocks, math.ceil(args.seconds * rate / size))
        speaker = stack.enter_context(Speaker(rate, channels, args.device))
        keys = stack.enter_context(key_presses())
        if args.source == "mic":
            print("Use headphones, or the speaker will feed the microphone.")
        print(live.KEYS, flush=True)
        with suppress(KeyboardInterrupt):
            live.play(simulation, blocks, speaker, keys, _show_status)
    _show_status(simulation.status, True)
    if sys.stdout.isatty():
        print()


def _live_source(
    args: argparse.Namespace, stack: ExitStack
) -> tuple[int, int, int, Iterator["np.ndarray"]]:
    """The rate, the channels, the packet size and endless packets."""
    from plc.demo import clip, live
    from transports.device import Microphone, find_device
    from transports.files.audio import AudioReader

    if args.source is None:
        size = options.packet_size(args, clip.SAMPLE_RATE)
        return clip.SAMPLE_RATE, 1, size, live.looped_clip(clip.synthesise(), size)
    if args.source != "mic":
        reader = stack.enter_context(AudioReader(args.source))
        reader.check_limits()
        size = options.packet_size(args, reader.sample_rate)
        return reader.sample_rate, reader.channels, size, live.looped_file(reader, size)
    find_device("input", args.device)
    size = options.packet_size(args, _MICROPHONE_RATE_HZ)

    def heard() -> Iterator["np.ndarray"]:
        # Opened at the first packet, so that no sound queues up while the engine loads.
        microphone = stack.enter_context(Microphone(_MICROPHONE_RATE_HZ, 1, args.device))
        while True:
            yield microphone.read(size)

    return _MICROPHONE_RATE_HZ, 1, size, heard()


def _show_status(status: str, news: bool) -> None:
    if sys.stdout.isatty():
        columns = shutil.get_terminal_size().columns - 1  # a line that wraps cannot be redrawn
        print(f"\r{status[:columns]:<{columns}}", end="", flush=True)
    elif news:
        print(status, flush=True)
