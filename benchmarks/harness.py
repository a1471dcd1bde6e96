"""Run whole processes on two threads, and record their time and peak memory."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
OUT = ROOT / "out" / "benchmarks"
PEER_PYTHON = os.environ.get("PEER_PYTHON", str(ROOT / ".venv-peer/bin/python"))

Record = dict[str, Any]


def process(*command: object, **variables: str) -> Record:
    """The last line of its output as JSON, if it is that, with `wall` seconds and `peak` bytes."""
    environment = {**os.environ, "OMP_NUM_THREADS": "2", **variables}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    OUT.mkdir(parents=True, exist_ok=True)
    timed = [sys.executable, Path(__file__).with_name("timed.py"), *command]
    *_, last, usage = [
        "",
        *subprocess.check_output(
            list(map(str, timed)), env=environment, cwd=OUT, text=True
        ).splitlines(),
    ]
    wall, peak = map(float, usage.split())
    return (json.loads(last) if last.startswith("{") else {}) | {"wall": wall, "peak": peak}


def cutfem(
    command: str,
    config: str,
    *settings: str,
    options: tuple[object, ...] = (),
    threads: int = 2,
    **variables: str,
) -> Record:
    """A setting is KEY=VALUE. The result file is written, as in any run, and then removed."""
    output = OUT / "result.h5"
    arguments = [part for setting in settings for part in ("--set", setting)]
    arguments += ["--json", "--quiet", "-o", str(output), "--threads", str(threads)]
    try:
        return process(
            sys.executable,
            "-m",
            "cutfem_cli",
            command,
            ROOT / "configs" / config,
            *arguments,
            *options,
            **variables,
        )
    finally:
        output.unlink(missing_ok=True)


def peer(script: str, *arguments: object) -> Record:
    return process(PEER_PYTHON, Path(__file__).parent / "peers" / script, *arguments)


def median_of(runs: int, run: Callable[[], Record]) -> Record:
    return median([run() for _ in range(runs)])


def median(records: list[Record]) -> Record:
    middle = statistics.median_low(record["wall"] for record in records)
    return next(record for record in records if record["wall"] == middle)


def in_turn(ours: Callable[[], Record], theirs: Callable[[], Record], runs: int = 1) -> Record:
    """Ours runs twice before and after each run of the peer, so that both see the same machine."""
    own, other = [ours()], []
    for _ in range(runs):
        own.append(ours())
        other.append(theirs())
        own += [ours(), ours()]
    both = {"cutfem": median(own), "peer": median(other)}
    return both | {"ratio": both["peer"]["wall"] / both["cutfem"]["wall"]}


def brief(record: Record) -> str:
    error = f", L2 {record['l2_error']:.3e}" if record.get("l2_error") else ""
    count = f", {record['iterations']} iterations" if record.get("iterations") else ""
    return (
        f"{record['wall']:.2f} s, {record['peak'] / 1e6:.0f} MB, "
        f"{record['dofs']:,} unknowns{error}{count}"
    )


def show(label: str, pair: Record) -> Record:
    share = pair["cutfem"]["peak"] / pair["peer"]["peak"]
    print(f"{label}: {pair['ratio']:.1f} times as fast, in {share:.2f} of the memory")
    for who in "cutfem", "peer":
        stages = pair[who].get("seconds", {})
        by_stage = ", ".join(f"{name} {seconds:.2f}" for name, seconds in stages.items())
        print(f"  {who:<7} {brief(pair[who])}; {by_stage}".removesuffix("; "))
    return pair
