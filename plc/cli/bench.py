"""`plc bench`: quality and cost beside other concealers, in one run."""

import argparse
import json
from dataclasses import replace

from plc.cli import options, workers
from plc.cli.flags.bench import CALL_PATHS, CONCEALERS
from plc.cli.progress import Progress
from plc.errors import InputError
from plc.evaluate import contenders, corpus
from plc.evaluate.coded import CODINGS
from plc.evaluate.contenders import Contender
from plc.evaluate.corpus import Preparation
from plc.evaluate.report import build_report
from plc.evaluate.runner import Runner
from plc.evaluate.suite import SuiteRow
from plc.evaluate.table import format_report
from plc.model.samples import MAX_RATE_HZ, MIN_RATE_HZ, whole_number
from plc.service import signals, terminal
from transports.files.atomic import check_writable, write_text
from transports.files.paths import refuse_to_overwrite


def run(args: argparse.Namespace) -> int:
    recipe, chosen, jobs = _recipe(args), options.chosen_metrics(args), workers.job_count(args)
    if "image" in (chosen or ()) and not args.keep_channels:
        raise InputError("the image metric needs stereo; add --keep-channels")
    entries = corpus.list_entries(args.source)
    held_out = corpus.held_out_names(entries)
    entries = _select(_with_loss(entries, args, recipe), held_out, args)
    if args.json not in (None, "-"):
        inputs = {args.source, *(e.path for e in entries), *(e.trace for e in entries)}
        refuse_to_overwrite(inputs, [args.json])
        check_writable(args.json)
    field, absent = _field(args)
    notes = [f"{name} was not run: {reason}" for name, reason in absent.items()]
    if not field:
        raise InputError(notes[0])
    with (
        signals.terminate_as_interrupt(),
        workers.worker_pool(jobs) as mapper,
        Progress(len(entries), "bench") as progress,
    ):
        runner = Runner(field, chosen, mapper, progress.advance)
        runner.run(entries, recipe)
    if not runner.results:
        raise InputError((runner.failures or runner.notes)[0])
    notes += [*runner.notes, *(f"skipped: {failure}" for failure in runner.failures)]
    report = build_report(runner.results, held_out, notes)
    document = json.dumps(report, indent=1, allow_nan=False)
    terminal.show(document if args.json == "-" else format_report(report))
    if args.json not in (None, "-"):
        write_text(args.json, document + "\n")
    return 1 if runner.failures else 0


def _field(args: argparse.Namespace) -> tuple[list[Contender], dict[str, str]]:
    words = options.words(args.lookahead_ms, "--lookahead-ms")
    lookaheads = list(dict.fromkeys(map(contenders.parse_lookahead, words)))
    usual = CALL_PATHS if args.codec else CONCEALERS
    if args.codec and not args.codec.startswith("opus"):
        usual = usual.replace("plain-deep,", "")
    names = options.words(usual if args.concealers is None else args.concealers, "--concealers")
    field, absent = contenders.gather(names, lookaheads, args.libopus, CODINGS.get(args.codec))
    return [*field, *map(contenders.outputs_in, args.outputs)], absent


def _recipe(args: argparse.Namespace) -> Preparation:
    loss, burst, seed = options.simulated_loss(args)
    if args.rate is not None:
        whole_number("--rate", args.rate, MIN_RATE_HZ, MAX_RATE_HZ)
    coding = CODINGS.get(args.codec)
    return Preparation(
        packet_size=lambda rate, usual: options.packet_size(args, rate, default=usual),
        loss=loss,
        burst=burst,
        seed=seed,
        sample_rate=coding.sample_rate if coding else args.rate,
        encoding=coding.encoding if coding else None,
        g711=args.g711,
        keep_channels=args.keep_channels,
        speech=args.content == "speech" if args.content else None,
    )


def _with_loss(
    entries: list[SuiteRow], args: argparse.Namespace, recipe: Preparation
) -> list[SuiteRow]:
    """A suite or a challenge keeps its own traces unless the options ask for other loss."""
    if args.trace:
        return corpus.with_recorded_loss(entries, args.trace)
    if any(entry.trace for entry in entries) and args.loss is args.burst is args.seed is None:
        return [each if each.trace else replace(each, condition="random") for each in entries]
    return corpus.with_simulated_loss(entries, "bursty" if recipe.burst > 1 else "random")


def _select(
    entries: list[SuiteRow], held_out: set[str], args: argparse.Namespace
) -> list[SuiteRow]:
    if args.every < 1:
        raise InputError(f"--every is {args.every}; give 1 or more")
    known = list(dict.fromkeys(entry.condition for entry in entries))
    conditions = (
        known if args.conditions is None else options.words(args.conditions, "--conditions")
    )
    if unknown := [name for name in conditions if name not in known]:
        raise InputError(f"no condition is called {unknown[0]!r}; choose from {', '.join(known)}")
    names = {entry.name for entry in entries}
    names = {"all": names, "tuning": names - held_out, "held-out": held_out}[args.subset]
    names = set(sorted(names)[:: args.every])
    entries = [entry for entry in entries if entry.name in names and entry.condition in conditions]
    if not entries:
        raise InputError("no clip is left to run; widen --subset, --every or --conditions")
    return entries
