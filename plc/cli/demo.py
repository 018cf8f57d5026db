"""`plc demo`: simulated loss and its concealment, as files and a page, as a lab, or live."""

import argparse
import itertools
import math
import sys
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from plc.cli import options
from plc.cli.progress import Progress
from plc.demo import clip, lab, live, page, server, showcase
from plc.demo.keyboard import key_presses
from plc.demo.link import Link
from plc.demo.simulation import Conditions, Simulation
from plc.demo.sources import Excerpt, Source, looped_file, read_excerpt
from plc.errors import InputError
from plc.evaluate import metrics
from plc.evaluate.case import Case, is_speech_rate
from plc.relay.io.audio_input import MICROPHONE_FORMAT
from plc.service import signals, terminal
from transports.device import Microphone, Speaker, find_device
from transports.files.atomic import check_writable
from transports.files.paths import refuse_to_overwrite
from transports.files.reader import AudioReader
from transports.files.traces import read_trace
from transports.impair import Network, loss_flags

_DEFAULT_OUT = Path("plc-demo")
_DEFAULT_S = 20.0
_DEFAULT_DELAY_MS, _LONGEST_DELAY_MS = 40.0, 1000.0
_QUICKLY_SCORED_S = 10.0  # a longer clip gets a warning that perceptual scores are slow
_SYNTHETIC = "This clip is synthesised. For a recording of your own, run: plc demo FILE"


def run(args: argparse.Namespace) -> int:
    if not args.live and (args.source == "mic" or args.device):
        advice = "the lab's page has a button for the microphone" if args.web else "add --live"
        raise InputError(f"mic and --device are for the live demo; {advice}")
    if (args.live or args.web) and (args.out or args.metrics):
        raise InputError("a live demo writes nothing; leave out --out and --metrics")
    if args.port is not None and not (args.web and 0 <= args.port < 2**16):
        raise InputError(f"--port is {args.port}; give 0 to 65535, together with --web")
    if args.seconds is not None and not 0 < args.seconds <= (1e9 if args.live else lab.LONGEST_S):
        raise InputError(f"--seconds is {args.seconds:g}; give over 0, and up to 120 for a page")
    if args.delay_ms is not None and not 0 <= args.delay_ms <= _LONGEST_DELAY_MS:
        raise InputError(f"--delay-ms is {args.delay_ms:g}; give 0 to {_LONGEST_DELAY_MS:g}")
    with signals.terminate_as_interrupt():
        (_play_live if args.live else _serve_lab if args.web else _write_page)(args)
    return 0


def _conditions(args: argparse.Namespace, rate: int) -> tuple[Conditions, list[bool] | None]:
    """What `args` ask for, and their trace."""
    (loss, burst, seed), size = options.simulated_loss(args), options.packet_size(args, rate)
    trace = read_trace(args.trace).tolist() if args.trace else None
    usual_delay_ms = max(_DEFAULT_DELAY_MS, 1000 * size / rate)
    conditions = Conditions(
        packet_size=size,
        loss=sum(trace) / len(trace) if trace else loss,
        burst=burst,
        jitter_ms=Network(jitter_ms=args.jitter_ms).jitter_ms,  # which checks it
        delay_ms=usual_delay_ms if args.delay_ms is None else args.delay_ms,
        seed=seed,
    )
    return conditions, trace


def _excerpt(source: str | None, seconds: float) -> Excerpt:
    if source is not None:
        return read_excerpt(Path(source), seconds)
    audio = clip.synthesise()[: math.ceil(seconds * clip.SAMPLE_RATE)]
    return Excerpt(clip.NAME, audio, clip.SAMPLE_RATE)


def _write_page(args: argparse.Namespace) -> None:
    excerpt = _excerpt(args.source, args.seconds or _DEFAULT_S)
    conditions, trace = _conditions(args, excerpt.sample_rate)
    chosen, rate, size = options.chosen_metrics(args), excerpt.sample_rate, conditions.packet_size
    packets = len(excerpt.audio) // size
    if packets == 0:
        raise InputError(f"{excerpt.name} is shorter than one packet; give more audio")
    lost = np.resize(trace or loss_flags(packets, *options.simulated_loss(args)), packets)
    if trace and abs(len(trace) - packets) > 1:
        fitted = "repeated" if len(trace) < packets else "cut"
        note = f"The trace has {len(trace)} flags, and was {fitted} to fit {packets} packets."
        excerpt = replace(excerpt, notes=(note, *excerpt.notes))
    if args.source is None:
        excerpt = replace(excerpt, notes=(*excerpt.notes, _SYNTHETIC))
    case = Case(excerpt.audio[: packets * size], rate, size, lost, is_speech_rate(rate))
    if chosen is None:
        chosen = [name for name in metrics.usual_metrics(case) if metrics.installed(name)]
    slow = list(filter(metrics.is_perceptual, chosen))
    folder = args.out or _DEFAULT_OUT
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give --out a folder")
    folder.mkdir(parents=True, exist_ok=True)
    for name in (showcase.PAGE, *showcase.AUDIO_FILES.values()):
        refuse_to_overwrite([args.source, args.trace], [folder / name])
        check_writable(folder / name)
    with Progress(showcase.STEPS, "demo") as bar:
        if slow and case.duration_s > _QUICKLY_SCORED_S:
            bar.say(
                f"Scoring {case.duration_s:.0f} s of each version with {', '.join(slow)} "
                "can take minutes. --metrics none skips that."
            )
        made = showcase.Showcase(excerpt, case, conditions)
        summary = made.write(["snr", *slow], folder, bar.advance)
    terminal.show(summary)


def _serve_lab(args: argparse.Namespace) -> None:
    excerpt = _excerpt(args.source, args.seconds or lab.LONGEST_S)
    conditions, trace = _conditions(args, excerpt.sample_rate)
    data = {
        "name": excerpt.name,
        "rate": excerpt.sample_rate,
        "conditions": asdict(conditions),
        "versions": {key: {} for key in lab.VERSIONS},
        "maxUploadBytes": server.MAX_UPLOAD_BYTES,
    }
    with Link() as link, suppress(KeyboardInterrupt):
        new_tab = partial(lab.Tab, link, conditions, excerpt, trace)
        with server.Server(args.port or 0, page.render("lab.html", data), new_tab) as site:
            new_tab()  # loads the kernels before anybody waits for them
            terminal.show(f"The lab is at {site.url}\nClose its tab, or press Ctrl-C, to stop.")
            site.serve()


def _play_live(args: argparse.Namespace) -> None:
    with ExitStack() as stack:
        source = _live_source(args, stack)
        conditions, trace = _conditions(args, source.sample_rate)
        find_device("output", args.device)
        link, flags = stack.enter_context(Link()), itertools.cycle(trace) if trace else None
        console = live.Console(Simulation(link, source, conditions, live.VERSIONS, flags))
        speaker = stack.enter_context(Speaker(source.sample_rate, source.channels, args.device))
        keys = stack.enter_context(key_presses())
        if args.source == "mic":
            print("Use headphones, or the speaker will feed the microphone.")
        print(live.KEYS, flush=True)
        with suppress(KeyboardInterrupt):
            console.play(args.seconds or math.inf, speaker, keys)
    console.show_status(news=True)
    if sys.stdout.isatty():
        print()


def _live_source(args: argparse.Namespace, stack: ExitStack) -> Source:
    if args.source is None:
        return _excerpt(None, clip.DURATION_S).looped()
    if args.source != "mic":
        return looped_file(stack.enter_context(AudioReader(args.source)))
    find_device("input", args.device)
    # Opened at the first packet, so that no sound queues up while the engine loads.
    opened = cache(lambda: stack.enter_context(Microphone(*MICROPHONE_FORMAT[:2], args.device)))
    return Source(*MICROPHONE_FORMAT[:2], lambda size: opened().read(size))
