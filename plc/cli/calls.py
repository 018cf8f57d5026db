"""`plc calls`: the calls in a capture, as a table, as JSON, and as recordings with a page."""

import argparse
import json
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

from plc.capture import table
from plc.capture.spool import Spool
from plc.capture.survey import PASSES, Survey, listing
from plc.cli.progress import Progress
from plc.errors import InputError
from plc.service import terminal
from plc.service.signals import terminate_as_interrupt
from transports.files.atomic import check_writable, write_text
from transports.files.paths import check_readable, refuse_to_overwrite
from transports.signalling.sdp import named_payloads


def run(args: argparse.Namespace) -> int:
    check_readable(Path(args.capture))
    named, name = named_payloads(args.payload_type, args.sdp), Path(args.capture).name
    failures, out = 0, args.out
    with terminate_as_interrupt(), ExitStack() as stack:
        spool = None
        if out:
            # This loads the engine, which the table does not need.
            from plc.capture.folder import PAGE, file_name, left_over, write_folder

            _make_folder(out, stack)
            _check_outputs(args, [out / PAGE])
            check_writable(out / PAGE)
            # Beside the outputs, since the system's folder for such files may be in memory.
            spool = Spool(stack.enter_context(tempfile.TemporaryFile(dir=out)))
        if args.json:
            refuse_to_overwrite([args.capture, args.sdp], [args.json])
            check_writable(args.json)
        with Progress(PASSES * os.path.getsize(args.capture), f"reading {name}") as progress:
            survey = Survey(args.capture, named, spool, progress.advance)
        report = survey.report()
        terminal.show("\n".join(table.lines(report["calls"])))
        if out:
            calls = enumerate(report["calls"], 1)
            _check_outputs(args, [out / file_name(number, call) for number, call in calls])
            seconds = sum(call.duration_s for call in survey.calls)
            with Progress(seconds, "writing the calls") as progress:
                failures = write_folder(out, name, survey.calls, report, progress.advance)
        if args.json:
            write_text(args.json, json.dumps(report, indent=2) + "\n")
    for notice in report["notices"]:
        terminal.complain(notice)
    if out:
        written = sum(call["file"] is not None for call in report["calls"])
        terminal.complain(f"wrote {written} recording(s) and {out / PAGE}")
        if others := left_over(out, report):
            terminal.complain(
                f"{out} also holds {len(others)} recording(s) from an earlier run, which may be of "
                f"another capture; remove them before you send the folder: {listing(others)}"
            )
    return 1 if failures else 0


def _make_folder(folder: Path, stack: ExitStack) -> None:
    """If it is new, it is removed again where nothing comes to be written."""
    if folder.is_dir():
        return
    if folder.exists():
        raise InputError(f"--out {folder} is a file; give a folder")
    folder.mkdir(parents=True)
    stack.callback(lambda: None if any(folder.iterdir()) else folder.rmdir())


def _check_outputs(args: argparse.Namespace, paths: list[Path]) -> None:
    refuse_to_overwrite([args.capture, args.sdp], paths)
    if args.json and os.path.realpath(args.json) in map(os.path.realpath, paths):
        raise InputError(f"--out writes {args.json} too; give --json another name")
