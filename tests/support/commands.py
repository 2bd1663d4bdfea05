"""Runs the command line: in this process where that is enough, and otherwise as a user would."""

import contextlib
import io
import json
import logging
import subprocess
import sys
from dataclasses import dataclass
from unittest import mock

from casegate._cli import main
from casegate._cli.logs import start_logging
from casegate_engine.decoding.batch import Batch
from casegate_engine.decoding.json_object import loads

COMMAND = [sys.executable, "-m", "casegate"]


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def records(self):
        return [loads(line.encode()) for line in self.out.splitlines()]


def as_lines(events):
    return b"".join(as_bytes(event) + b"\n" for event in events)


def as_bytes(event):
    return event if isinstance(event, bytes) else json.dumps(event).encode()


def as_batch(events, received_at=1e9, first=0):
    values = list(map(as_bytes, events))
    return Batch(values, [received_at] * len(values), range(first, first + len(values)))


def run(*arguments, stdin=b"", status=0):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO()
    ours = logging.getLogger("casegate")
    with (
        mock.patch.object(sys, "argv", ["casegate", *map(str, arguments)]),
        mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin))),
        mock.patch.object(ours, "handlers", []),
        mock.patch("signal.signal"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as end:
            ran = Ran(end.code or 0, out.buffer.getvalue().decode(), err.getvalue())
        finally:
            start_logging()
    assert ran.status == status, ran.err + ran.out[-2000:]
    return ran


def run_apart(*arguments, status=0, timeout=120, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return Ran(done.returncode, done.stdout, done.stderr)
