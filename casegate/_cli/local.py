"""Commands for trying casegate on one machine."""

from pathlib import Path
from typing import Annotated

from typer import Option

from casegate._cli.terminal import say
from casegate_engine.values.errors import CasegateError


def demo(
    kafka: Annotated[
        bool, Option("--kafka", help="Decide through a local broker and the worker.")
    ] = False,
    watch: Annotated[
        bool, Option("--watch", help="Then play a day on the live page, with you as its analyst.")
    ] = False,
    speed: Annotated[
        float, Option(min=1, metavar="X", help="With --watch, play at X times real time.")
    ] = 480,
    data: Annotated[Path, Option(metavar="DIR", help="Where to look for IEEE-CIS.")] = Path("data"),
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for the store and the report.")
    ] = Path("out/demo"),
) -> None:
    """Train, publish, stream held-out days and compare policies.

    It uses IEEE-CIS if that is in data/, and otherwise a synthetic history.

    \b
    Example:
      casegate demo --watch
    """
    from casegate._cli.demo.steps import run_demo

    run_demo(data, out, kafka=kafka, watch_speed=speed if watch else None)


def broker(
    port: Annotated[
        int, Option(min=1, max=65535, help="The port to listen on, at 127.0.0.1.")
    ] = 9092,
    folder: Annotated[
        Path | None,
        Option(
            "--dir",
            metavar="DIR",
            help="Keep the topics in this folder. Without it, they are deleted at the end.",
        ),
    ] = None,
) -> None:
    """Run a one-node Apache Kafka on loopback, until Ctrl-C.

    It needs Java 17, and Maven to fetch Kafka once.

    \b
    Example:
      casegate broker --port 9092 --dir out/kafka
    """
    import tempfile
    from contextlib import suppress

    from casegate._broker import LocalBroker

    with (
        suppress(KeyboardInterrupt),
        tempfile.TemporaryDirectory(prefix="casegate-kafka-") as scratch,
        LocalBroker(folder or Path(scratch), port, short_lived=False) as kafka,
    ):
        say(f"Kafka is ready at {kafka.address}. Ctrl-C stops it.")
        assert kafka.process
        status = kafka.process.wait()
        raise CasegateError(f"Kafka ended with status {status}:\n{kafka.last_words()}")
