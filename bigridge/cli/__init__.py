"""The command line. Commands import the library when they run, so that help is instant."""

import warnings

import click

from bigridge import __version__
from bigridge.cli import batch, commands, demo, models, predict, report
from bigridge.errors import BigridgeError
from bigridge.signals import exit_on_sigterm


class _Program(click.Group):
    """Shows the library's errors and warnings as plain messages."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            with report.standard_output():  # for --help and --version
                return super().parse_args(ctx, args)
        except BigridgeError as error:
            raise click.ClickException(str(error)) from error

    def invoke(self, ctx: click.Context) -> object:
        try:
            with exit_on_sigterm(), warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: click.echo(
                    f"Warning: {message}", err=True
                )
                return super().invoke(ctx)
        except BigridgeError as error:
            raise click.ClickException(str(error)) from error
        except MemoryError as error:
            lines = [f"Out of memory ({error}). Set a lower --memory."]
            lines += getattr(error, "__notes__", ())
            raise click.ClickException("\n".join(lines)) from error


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="bigridge")
def main() -> None:
    """Ridge regression for data too big for memory, in rows or in columns.

    Name an array by its path: data.zarr/X, data.h5/group/X, X.npy, or a URL.
    """


for command in (*commands.ALL, predict.predict, *models.ALL, *batch.ALL, demo.demo):
    main.add_command(command)
