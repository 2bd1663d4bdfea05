"""Run a casegate command, and measure its time and its peak memory."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

#: The release that this version is timed against.
LAST_RELEASE = "1c0646b"


def measured(
    *words: object, stdin: Path | None = None, out: Path | None = None, release: Path | None = None
) -> tuple[bytes, float, float]:
    """Return the end of the command's output, its seconds, and its peak memory in MB.

    Linux counts a parent's peak as its child's too, so this file runs as a small process between.
    `release` is a folder with the code of another version, to run in place of this one's.
    """
    command = [sys.executable, __file__, *map(str, words)]
    with (
        (stdin or Path(os.devnull)).open("rb") as source,
        (out or Path(os.devnull)).open("wb") as sink,
        subprocess.Popen(
            command,
            stdin=source,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            **running(release),
        ) as child,
    ):
        assert child.stdout
        assert child.stderr
        last = b""
        while chunk := child.stdout.read(1 << 20):
            sink.write(last := chunk)
        figures = child.stderr.read().decode()
    assert child.returncode == 0, figures
    seconds, peak = map(float, figures.split())
    return last, seconds, peak


def check_out(commit: str, work: Path) -> Path:
    """A folder with the code of an earlier release."""
    (folder := work.resolve() / commit).mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", commit], capture_output=True, check=True)
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return folder


def running(release: Path | None) -> dict[str, Any]:
    """The options with which a process runs the code in this folder."""
    if release is None:
        return {}
    path = os.pathsep.join(str(release / each) for each in (".", "engine", "offline"))
    return {"cwd": release, "env": os.environ | {"PYTHONPATH": path}}


def main() -> None:
    started = time.monotonic()
    command = [sys.executable, "-m", "casegate", *sys.argv[1:]]
    subprocess.run(command, stderr=subprocess.DEVNULL, check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    print(time.monotonic() - started, peak, file=sys.stderr)


if __name__ == "__main__":
    main()
