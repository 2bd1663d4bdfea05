"""The code of an earlier release, taken from the git history, for tests and benchmarks."""

import os
import subprocess
from pathlib import Path

_ROOT = Path(__file__).parents[2]


def check_out(commit, work):
    """Return the folder under `work` that holds the commit's files."""
    if not (folder := work.resolve() / commit).exists():
        command = ["git", "archive", commit]
        archive = subprocess.run(command, cwd=_ROOT, capture_output=True, check=True)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return folder


def running(release):
    """The options with which a process runs the code in this folder, or this version for None."""
    if release is None:
        return {}
    path = os.pathsep.join(str(release / each) for each in (".", "engine", "offline"))
    return {"cwd": release, "env": os.environ | {"PYTHONPATH": path}}
