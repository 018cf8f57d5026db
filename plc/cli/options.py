"""Options that several commands share."""

import argparse

from plc.errors import InputError

MIN_PACKET_MS, MAX_PACKET_MS = 1.0, 200.0
DEFAULT_LOSS = 0.1


def add_packet_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--packet-ms", type=float, metavar="N", help="a packet's duration, 1 to 200 (default: 20)"
    )
    group.add_argument(
        "--packet-size", type=int, metavar="N", help="a packet's length in samples, instead"
    )


def packet_size(args: argparse.Namespace, sample_rate: int, *, default: int | None = None) -> int:
    """The samples a packet that `args` ask for; failing that `default`, or 20 ms."""
    from transports.files.traces import DEFAULT_PACKET_MS, samples_in

    if args.packet_size is not None:
        low, high = int(MIN_PACKET_MS * sample_rate / 1000), samples_in(MAX_PACKET_MS, sample_rate)
        if not low <= args.packet_size <= high:
            raise InputError(
                f"--packet-size is {args.packet_size}; at {sample_rate} Hz give {low} to {high} "
                f"samples, which is {MIN_PACKET_MS:g} to {MAX_PACKET_MS:g} ms"
            )
        return args.packet_size
    if args.packet_ms is None:
        return default or samples_in(DEFAULT_PACKET_MS, sample_rate)
    if not MIN_PACKET_MS <= args.packet_ms <= MAX_PACKET_MS:
        raise InputError(
            f"--packet-ms is {args.packet_ms:g}; give {MIN_PACKET_MS:g} to {MAX_PACKET_MS:g}"
        )
    return samples_in(args.packet_ms, sample_rate)


def add_loss_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--loss",
        type=float,
        metavar="P",
        help=f"share of packets to lose (default: {DEFAULT_LOSS})",
    )
    add("--burst", type=float, metavar="N", help="mean run of lost packets (default: independent)")
    add("--seed", type=int, metavar="N", help="seed of the simulation (default: 0)")


def simulated_loss(args: argparse.Namespace) -> tuple[float, float, int]:
    """The loss, burst and seed that `args` ask for, which a `--trace` must not come with."""
    from transports.impair import loss_flags

    if args.trace and not (args.loss is None and args.burst is None):
        raise InputError("--trace says which packets are lost; leave out --loss and --burst")
    loss = DEFAULT_LOSS if args.loss is None else args.loss
    burst = 1.0 if args.burst is None else args.burst
    loss_flags(0, loss, burst)  # refuses a pair that cannot be
    return loss, burst, args.seed or 0


def add_metrics_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--metrics",
        metavar="LIST",
        help="from snr,pesq,stoi,plcmos,visqol,image, or none "
        "(default: those that suit the audio and are installed)",
    )


def chosen_metrics(args: argparse.Namespace) -> list[str] | None:
    """The metrics that `args` name, or None for the usual ones."""
    from plc.evaluate.metrics import INSTALL_HINT, METRICS, installed

    if args.metrics is None:
        return None
    names = [] if args.metrics == "none" else words(args.metrics.lower(), "--metrics")
    for name in names:
        if name not in METRICS:
            raise InputError(f"no metric is called {name!r}; choose from {', '.join(METRICS)}")
        if not installed(name):
            raise InputError(f"{name} is not installed; {INSTALL_HINT}")
    return names


def words(text: str, flag: str) -> list[str]:
    """The distinct values of an option that takes a list."""
    found = list(dict.fromkeys(word.strip() for word in text.split(",") if word.strip()))
    if not found:
        raise InputError(f"{flag} is empty; give values parted by commas")
    return found


def add_quality_option(group: "argparse._ActionsContainer") -> None:
    choices, meaning = ("low", "medium", "high"), "higher costs more CPU (default: medium)"
    group.add_argument("--quality", choices=choices, default="medium", help=meaning)
