"""`plc proxy --upstream` against rtpengine alone: its sound, its cost, and calls in churn.

python -m tests.benchmarks.proxy_upstream CORPUS sound [--cases sdes,pcmu] [--calls 2]
python -m tests.benchmarks.proxy_upstream CORPUS load
python -m tests.benchmarks.proxy_upstream CORPUS churn [--calls 5000]

CORPUS has the folder speech16. It runs the first `rtpengine` on the PATH, in network namespaces.
`sound` needs Kamailio, baresip, nftables and Chromium. Each call loses 10% on its way to rtpengine,
and is scored on 10 s that start once there has been time to take it.
"""

import argparse
import os
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import soundfile
from pesq import pesq

from plc.evaluate.case import resample
from tests.benchmarks.loopback import machine
from tests.benchmarks.proxy_load import PCMU, cpu_s, encoded, holdings
from tests.proxy import browser, live, sip_call
from tests.proxy.live import PLC_PORT, RTPENGINE_PORT, Call, Phone
from tests.relay.rig import wait_for
from transports.impair import loss_flags

LEAD_S, CLIP_S = 8, 10
# The caller's codec, whether it has FEC, and whether the callee is a browser too.
BROWSER_CASES = {
    "pcmu": ("PCMU", False, False),
    "opus-transcoded": ("opus", True, False),
    "opus": ("opus", False, True),
    "opus-fec": ("opus", True, True),
}


def speech_of(corpus, index, rate):
    paths = sorted((Path(corpus) / "speech16").glob("*.flac"))
    lead, clip = (soundfile.read(paths[k])[0] for k in (index - 1, index))
    return resample(np.concatenate([lead[: 16000 * LEAD_S], clip[: 16000 * CLIP_S]]), 16000, rate)


def score(said, heard, rate, band):
    """The clip is found in `heard` by its envelope, and PESQ does the finer alignment."""
    judged = 8000 if band == "nb" else 16000
    said, heard = (resample(each.astype(float), rate, judged) for each in (said, heard))
    clip, size = said[LEAD_S * judged :], judged // 100
    heard = np.concatenate([heard, np.zeros(2 * judged)])
    one, other = (x[: len(x) // size * size].reshape(-1, size).std(axis=1) for x in (clip, heard))
    start = size * np.correlate(other, one - one.mean()).argmax()
    return pesq(judged, clip, heard[start : start + len(clip)], band)


def sdes_call(folder, corpus, index, engine):
    speech = {"alice": speech_of(corpus, index, 8000), "bob": speech_of(corpus, index + 9, 8000)}
    result = sip_call.call(folder, speech, engine=engine, sdes=True, seed=index)
    ways = (("alice", "bob"), ("bob", "alice"))
    return np.mean([score(speech[a], result[b]["heard"], 8000, "nb") for a, b in ways]), np.nan


def browser_call(folder, corpus, index, engine, case):
    codec, fec, to_browser = BROWSER_CASES[case]
    speech = speech_of(corpus, index, browser.RATE)
    with ExitStack() as stack:
        stack.enter_context(live.start_rtpengine(folder))
        if engine == "upstream":
            stack.enter_context(live.start_plc(folder, upstream=True))
        page = stack.enter_context(browser.open_page(folder))
        call = Call(PLC_PORT if engine == "upstream" else RTPENGINE_PORT)
        caller = browser.Browser(page, codec, fec)
        if to_browser:
            callee, flags = browser.Browser(page, codec, fec), browser.TO_BROWSER | {"SDES": "off"}
        else:
            (folder / "bob").mkdir()
            soundfile.write(folder / "bob/speech.wav", np.zeros(60 * 8000), 8000, subtype="PCM_16")
            phone = stack.enter_context(sip_call.Phone(folder, "bob", "pcmu", True, "5-10"))
            phone.connect()
            codecs = {"mask": ["opus"], "transcode": ["PCMU"]} if codec == "opus" else None
            callee, flags = browser.Dialled(phone), browser.TO_PHONE | {"codec": codecs}
        call.connect(caller, callee, answer=browser.TO_BROWSER, **flags)
        sip_call.lose_packets(0.1, index, [f"udp dport {caller.to[1]}"])
        caller.say(speech)
        time.sleep(LEAD_S)
        before = callee.inbound() if to_browser else None
        time.sleep(CLIP_S + 1.5)
        if not to_browser:
            phone.stop()
            heard = soundfile.read(min((folder / "bob").glob("*-dec.wav")))[0]
            return score(resample(speech, browser.RATE, 8000), heard, 8000, "nb"), np.nan
        after, names = callee.inbound(), ("jitterBufferDelay", "jitterBufferEmittedCount")
        waited, emitted = (after[name] - before[name] for name in names)
        return score(speech, callee.heard(), browser.RATE, "wb"), 1000 * waited / emitted


def sound(folder, args):
    """Both engines get the same clips and losses, at the same time."""
    for case in args.cases.split(","):

        def run(job, case=case):
            place, words = folder / f"{case}-{job[0]}-{job[1]}", (str(args.corpus), *job)
            if case == "sdes":
                return sdes_call(place, *words)
            return live.isolated(browser_call, place, *words, case)

        jobs = [[(k, "rtpengine"), (k, "upstream")] for k in range(1, 1 + (args.calls or 2))]
        alone, ours = np.mean([live.side_by_side(run, each) for each in jobs], axis=0)
        delay = f"; buffer {alone[1]:.0f} to {ours[1]:.0f} ms" if alone[1] > 0 else ""
        print(f"{case}: PESQ {alone[0]:.2f} alone, {ours[0]:.2f} with us{delay}", flush=True)


def under_load(folder, corpus):
    """200 calls, of which ten lose 5% both ways. Offers go to both ports in turn."""
    payloads = encoded(resample(speech_of(corpus, 1, 8000), 8000, 16000), *PCMU).payloads
    with live.start_rtpengine(folder), live.start_plc(folder, upstream=True) as proxy:
        phones = [phone for _ in range(200) for phone in Call().connect(Phone(), Phone())]
        lost = [loss_flags(3000, 0.05 * (k % 40 < 2), seed=k).tolist() for k in range(len(phones))]

        def talk():
            start_s = time.monotonic()
            for index in range(3000):
                for k, phone in enumerate(phones):
                    if k % 20 == 0:
                        time.sleep(max(start_s + (index + k / 400) / 50 - time.monotonic(), 0))
                    phone.payloads = payloads
                    if not lost[k][index]:
                        phone.link.sendto(phone.packet(index), phone.to)

        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
        if (talker := os.fork()) == 0:  # a process of its own, so that it delays no command
            talk(), os._exit(0)
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(2))
        time.sleep(12)
        before, started_s = cpu_s(proxy), time.monotonic()
        time.sleep(10)
        share = (cpu_s(proxy) - before) / (time.monotonic() - started_s)
        delays, phone = {PLC_PORT: [], RTPENGINE_PORT: []}, Phone()
        for port in 500 * [*delays]:
            call = Call(port)
            for command, fields in (
                ("offer", {"sdp": phone.sdp()}),
                ("delete", {"delete_delay": 0}),
            ):
                started_s = time.monotonic()
                call.ng(command, **fields)
                delays[port].append(1000 * (time.monotonic() - started_s))
                time.sleep(0.005)
        proxy.stop()
        os.kill(talker, 9)
    taken, summary = len(proxy.events("call")), proxy.events("summary")[0]["message"]
    ours, alone = (np.percentile(each, [50, 99]) for each in delays.values())
    return (
        f"CPU {share:.1%}; {taken} taken; {summary}\n"
        f"an ng command takes {ours[0]:.2f} ms, p99 {ours[1]:.2f}; "
        f"alone {alone[0]:.2f}, p99 {alone[1]:.2f}"
    )


def in_churn(folder, count):
    """Every call is taken, and has a hole."""
    with (
        live.start_rtpengine(folder, "--delete-delay=0", "--log-level=3") as rtpengine,
        live.start_plc(folder, "--repair-above", 0, upstream=True) as proxy,
    ):
        lines, pairs = [], [(Phone(), Phone()) for _ in range(100)]
        for done in range(100, count + 1, 100):
            calls = [Call() for _ in pairs]
            for call, pair in zip(calls, pairs, strict=True):
                call.connect(*pair)
            wait_for(lambda: len(list(folder.rglob("*.call"))) == len(pairs))
            time.sleep(0.1)
            for call, (alice, _) in zip(calls, pairs, strict=True):
                for index in (0, 1, 2, 3, 5):
                    alice.link.sendto(alice.packet(index), alice.to)
                time.sleep(0.001)
                call.ng("delete")
            if done % (count // 5) == 0:
                time.sleep(0.5)
                lines.append(f"after {done}: we {holdings(proxy)}; rtpengine {holdings(rtpengine)}")
        left = Call().ng("list")["calls"]
        proxy.stop()
    return "\n".join(
        [*lines, f"{len(left)} left in rtpengine; {proxy.events('summary')[0]['message']}"]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=lambda text: Path(text).resolve())
    parser.add_argument("part", choices=("sound", "load", "churn"))
    parser.add_argument("--cases", default=",".join(["sdes", *BROWSER_CASES]))
    parser.add_argument("--calls", type=int)
    args = parser.parse_args()
    version = subprocess.run(["rtpengine", "--version"], capture_output=True, text=True)
    print(machine(), "; rtpengine", (version.stdout + version.stderr).strip(), flush=True)
    with tempfile.TemporaryDirectory() as name:
        if args.part == "sound":
            sound(Path(name), args)
        elif args.part == "load":
            print(live.isolated(under_load, Path(name), str(args.corpus)))
        else:
            print(live.isolated(in_churn, Path(name), args.calls or 5000))


if __name__ == "__main__":
    main()
