"""The names of the formats, apart from their code so that `--help` need not load it."""

from typing import Literal

FormatName = Literal["json", "connect", "debezium", "avro"]
