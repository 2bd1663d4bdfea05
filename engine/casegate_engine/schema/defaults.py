"""The defaults that the commands share with the Python API. It imports nothing, so `--help` can."""

DEFAULT_DESK = "default"
DEFAULT_PREFIX = "casegate"
#: How many labelled days `train --if-better` holds out.
DEFAULT_CHECK_DAYS = 3
#: How many draws of review times a replay averages over.
DEFAULT_DRAWS = 10
# The shortest that a broker allows by default. A killed worker's partitions are free after it.
DEFAULT_SESSION_SECONDS = 6
DEFAULT_REMEMBERED_IDS = 100_000
DEFAULT_DEADLINE_MS = 500
