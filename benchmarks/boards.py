"""Whole commands on boards: ngspice analyses on two workers, fifty formulas, and a rerun."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.examples import COMMAND, CONFIGS

SIMULATED = ("amplifier", "discrete-opamp", "pass-transistor")
COPIES = 6  # of each, so that the four runs together take under three minutes
FORMULAS = ("rail-5v", "rail-3v3", "reference", "lockout", "regulator-heat")


class BoardTiming(NamedTuple):
    """One `tolerance board`, with its times in seconds."""

    analyses: list[dict]
    whole: float
    working: float  # from the start of the first analysis to the end of the last
    driver: float  # processor time, without that of its workers and simulators


def time_board(board: Path, out: Path, *options: object) -> BoardTiming:
    words = [*COMMAND, "board", board, "--out", out, "--json", "--quiet", *options]
    began = time.perf_counter()
    with psutil.Popen(list(map(str, words)), stdout=subprocess.PIPE) as command:
        analyses = json.load(command.stdout)["analyses"]
        os.waitid(os.P_PID, command.pid, os.WEXITED | os.WNOWAIT)  # its times can still be read
        whole = time.perf_counter() - began
        used = command.cpu_times()
    assert all(analysis["status"] == "converged" for analysis in analyses)
    manifests = [json.loads(file.read_bytes()) for file in out.glob("*/manifest.json")]
    first = min(datetime.fromisoformat(manifest["started"]) for manifest in manifests)
    last = max(datetime.fromisoformat(manifest["finished"]) for manifest in manifests)
    return BoardTiming(analyses, whole, (last - first).total_seconds(), used.user + used.system)


def worst_errors(timing: BoardTiming) -> dict[str, float]:
    return {analysis["name"]: analysis["worst_error"] for analysis in timing.analyses}


def simulated_board(folder: Path) -> None:
    board = folder / "simulated"
    board.mkdir()
    for name in SIMULATED:
        shutil.copy(CONFIGS / f"{name}.cir", board)
        for number in range(COPIES):
            shutil.copy(CONFIGS / f"{name}.toml", board / f"{number}-{name}.toml")
    for backend in ("process", "ray"):
        one, two = (
            time_board(board, folder / f"{backend}-{n}", f"--backend={backend}", f"--workers={n}")
            for n in (1, 2)
        )
        assert worst_errors(one) == worst_errors(two)
        print(
            f"{len(one.analyses)} ngspice analyses, {backend}: {one.whole:.1f} s on one worker and "
            f"{two.whole:.1f} s on two, {one.whole / two.whole:.2f}×. Start-up apart, "
            f"{one.working / two.working:.2f}×. With two, the driver's processor time is "
            f"{two.driver:.1f} s, or {two.driver / one.whole:.1%} of the time on one."
        )


def formula_board(folder: Path) -> None:
    board = folder / "formulas"
    board.mkdir()
    for name in ("board.toml", "parts.toml", "bom.csv"):
        shutil.copy(CONFIGS / "board" / name, board)
    for name in FORMULAS:
        for number in range(10):
            shutil.copy(CONFIGS / "board" / f"{name}.toml", board / f"{number}-{name}.toml")
    first = time_board(board, folder / "first")
    print(f"{len(first.analyses)} formula problems: {first.whole:.1f} s")

    changed = board / "0-rail-5v.toml"
    changed.write_text(changed.read_text().replace("5.3 V", "5.25 V"))
    second = time_board(board, folder / "second", "--reuse", folder / "first")
    computed = [analysis["name"] for analysis in second.analyses if not analysis["reused"]]
    assert computed == [changed.stem]
    print(f"  again with one file changed: {len(computed)} computed, {second.whole:.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        time_board(CONFIGS / "board", Path(scratch, "compiling"))
        formula_board(Path(scratch))
        simulated_board(Path(scratch))
