"""Runs a casegate command, and prints its seconds and its peak memory in MB to standard error.

Linux counts a parent's peak as its child's too, so this runs as a small process between the two.
"""

import resource
import subprocess
import sys
import time

_GATE_KEPT_THE_CURRENT_BUNDLE = 3


def main() -> None:
    started = time.monotonic()
    command = [sys.executable, "-m", "casegate", *sys.argv[1:]]
    ran = subprocess.run(command, stderr=subprocess.DEVNULL, check=False)
    if ran.returncode != _GATE_KEPT_THE_CURRENT_BUNDLE:
        ran.check_returncode()
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    print(time.monotonic() - started, peak, file=sys.stderr)


if __name__ == "__main__":
    main()
