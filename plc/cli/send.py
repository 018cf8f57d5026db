"""`plc send`: audio out as paced packets, with simulated loss."""

import argparse
import threading
from collections.abc import Iterable
from contextlib import ExitStack, closing
from itertools import cycle

from plc.cli import network, options
from plc.errors import InputError
from plc.relay.io.audio_input import AudioInput
from plc.relay.io.conversion import Converter, converted, outgoing_format
from plc.relay.sender import Sender
from plc.service.ledger import stream_name
from plc.service.signals import stop_on_signal
from plc.service.status import Status
from transports.endpoint import parse_endpoint
from transports.errors import TransportError
from transports.files.atomic import write_text
from transports.files.paths import refuse_to_overwrite
from transports.files.traces import read_trace
from transports.impair import Network, endless_loss
from transports.rtp.messages import samples_that_fit
from transports.signalling.sdp import named_payloads

_SILENT_WAIT_S = 2.0


def run(args: argparse.Namespace) -> int:
    source, to = parse_endpoint(args.source), parse_endpoint(args.to)
    _check(args, to.kind)
    impairments = Network(
        jitter_ms=args.jitter_ms, reorder=args.reorder, duplicate=args.duplicate, seed=args.seed
    )
    with ExitStack() as stack:
        status = stack.enter_context(closing(Status(args.quiet)))
        raw = network.raw_format(args, source.kind == "mic")
        audio = stack.enter_context(AudioInput(source, raw, args.device))
        form = outgoing_format(converted(audio.format, None, None, args.codec), to, args.codec)
        converter = Converter(audio.format, form)
        fitting = samples_that_fit(form.sample_rate // 50, form) if to.kind == "rtp" else None
        size = options.packet_size(args, form.sample_rate, default=fitting)
        lost = _loss(args, audio.samples and round(audio.samples * converter.ratio), size, status)
        sender = Sender(
            to,
            form,
            stream_id=args.stream,
            listen=args.to_listen,
            keys=network.keys(args, [args.to_listen] if to.kind == "zeromq" else []),
            payloads=named_payloads(args.payload_type, args.sdp, to.port or None),
            notify=status.notice,
        )
        stack.enter_context(sender).check_packet_size(size)
        stop = stack.enter_context(stop_on_signal())
        _get_ready(args, sender, to.kind == "rtp", status, stop)
        report = sender.send(
            converter.blocks(audio.blocks(round(size / converter.ratio)), size),
            lost,
            network=impairments,
            flag_loss=args.flag_loss,
            paced=not audio.keeps_time,
            stop=stop,
        )
        share, seconds = report.packets_lost / max(report.packets, 1), report.samples / form[0]
        summary = f"{seconds:.2f} s in {report.packets} packets, {report.packets_lost} lost"
        status.say("summary", f"{summary} ({share:.1%})", **vars(report))
    return 0


def _check(args: argparse.Namespace, kind: str) -> None:
    if kind != "zeromq" and (args.to_listen or args.flag_loss):
        raise InputError("--to-listen and --flag-loss are for ZeroMQ; give --to tcp:// or ipc://")
    if kind != "rtp" and args.sdp_out:
        raise InputError("--sdp-out needs --to rtp://HOST:PORT")
    if not args.wait >= 0:
        raise InputError(f"--wait is {args.wait:g}; give 0 or more seconds")
    refuse_to_overwrite([args.source, args.trace, args.sdp], [args.sdp_out])


def _loss(
    args: argparse.Namespace, samples: int | None, size: int, status: Status
) -> Iterable[bool]:
    loss, burst, seed = options.simulated_loss(args)
    if not args.trace:
        if args.loss is None and args.burst is not None:
            raise InputError("--burst shapes the loss; give --loss too")
        return () if args.loss is None else endless_loss(loss, burst, seed)
    flags = read_trace(args.trace)
    packets = None if samples is None else -(-samples // size)
    if packets is not None and abs(len(flags) - packets) > 1:
        status.notice(
            f"{args.trace} has {len(flags)} flags for {packets} packets of {size} samples, so it "
            f"{'repeats' if len(flags) < packets else 'is cut'}; if it was made for this audio, "
            f"give --packet-size {round((samples or 0) / len(flags))}"
        )
    return cycle(flags.tolist())


def _get_ready(
    args: argparse.Namespace, sender: Sender, rtp: bool, status: Status, stop: threading.Event
) -> None:
    if args.sdp_out:
        write_text(args.sdp_out, sender.sdp())
    if args.wait and not sender.wait_for_receiver(min(args.wait, _SILENT_WAIT_S), stop):
        if args.wait > _SILENT_WAIT_S:
            status.say("waiting", f"waiting for a receiver at {sender.url}", to=sender.url)
        if not (sender.wait_for_receiver(args.wait - _SILENT_WAIT_S, stop) or stop.is_set()):
            raise TransportError(
                f"no receiver came to {sender.url} in {args.wait:g} s; start `plc relay` there, "
                "or give a longer --wait"
            )
    what = str(sender.format)
    if rtp:
        what = "payload type {}={}".format(*next(iter(sender.offer().items())))
    name = stream_name(sender.report.stream_id)
    message = f"sending stream {name} to {sender.url} as {what}"
    status.say("ready", message, to=sender.url, stream_id=sender.report.stream_id)
