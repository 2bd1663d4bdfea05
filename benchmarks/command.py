"""Run a casegate command, and measure its time and its peak memory."""

import os
import subprocess
import sys
from pathlib import Path

from tests.support.released import running

#: The release that this version is timed against.
LAST_RELEASE = "1c0646b"


def measured(
    *words: object, stdin: Path | None = None, out: Path | None = None, release: Path | None = None
) -> tuple[bytes, float, float]:
    """Return the end of the command's output, its seconds, and its peak memory in MB.

    `release` is a folder with the code of another version, to run in place of this one's.
    """
    command = [sys.executable, str(Path(__file__).with_name("peak.py")), *map(str, words)]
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
