"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import os
import signal
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

from casegate._cli import gateway, history, lists, live, local, repair, serve, store, study, watch
from casegate._cli.logs import report_failure, start_logging
from casegate._cli.options import with_logging


class _Command(TyperCommand):
    """Lets every `--some-option` come from `CASEGATE_SOME_OPTION` too."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        for option in self.params:
            if isinstance(option, TyperOption):
                usual = "CASEGATE_" + option.opts[0].lstrip("-").replace("-", "_").upper()
                # For a Service named casegate, Kubernetes sets CASEGATE_PORT to its address.
                if not (usual.endswith("_PORT") and os.getenv(usual, "").startswith("tcp://")):
                    option.envvar = option.envvar or usual
                option.show_envvar = False


#: These log a time and a level unasked. The others speak to someone at a terminal.
_LONG_RUNNING = (
    serve.serve,
    gateway.gateway,
    live.feed,
    watch.export,
    watch.audit,
    watch.dashboard,
    repair.migrate,
)

app = typer.Typer(
    rich_markup_mode=None,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"max_content_width": 100},
)
for command in (
    local.demo,
    history.init,
    history.train,
    history.replay,
    history.results,
    history.staffing,
    store.publish,
    store.bundles,
    store.prune,
    live.decide,
    serve.serve,
    gateway.gateway,
    live.feed,
    lists.list_,
    watch.export,
    watch.audit,
    watch.dashboard,
    repair.migrate,
    repair.clock,
    local.broker,
    study.solve,
    study.experiment,
):
    name = command.__name__.removesuffix("_")
    app.command(name, cls=_Command)(
        with_logging(command, "text" if command in _LONG_RUNNING else None)
    )


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("casegate", version("casegate"))
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Decide which transactions are worth a fraud analyst now.

    Start with `casegate demo`. Any --some-option can also be set as CASEGATE_SOME_OPTION.
    """


def main() -> None:
    start_logging()
    # Unwinding on SIGTERM too stops any broker or worker that a command has started.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="casegate")
    except Exception as error:
        sys.exit(report_failure(error))
