"""The entry point, and how errors become an exit status."""

import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

import click

from .compare import compare
from .demo import demo
from .describe import describe
from .dose import dose
from .evaluate import evaluate
from .geometry import geometry
from .info import info
from .morphometry import morphometry
from .phantom import phantom
from .preprocess import preprocess
from .project import project
from .reconstruct import reconstruct
from .spelling import with_flags
from .terminal import show_warning


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="fewview")
def fewview() -> None:
    """Reconstruct two-phase objects, such as trabecular bone, from a few X-ray projections.

    Lengths are in millimetres and angles in degrees. Start with: fewview demo
    """


for command in (demo, info, reconstruct, compare, describe, dose, evaluate, morphometry):
    fewview.add_command(command)
for command in (preprocess, project, phantom, geometry):
    fewview.add_command(command)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, or 2 for bad input, 1 for a failure and 130 for Ctrl-C."""
    words = sys.argv[1:] if arguments is None else list(arguments)
    spell = partial(with_flags, command=fewview.commands.get("".join(words[:1])), typed=words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: show_warning(spell(str(message)))
            return fewview.main(arguments, "fewview", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        hint = f" See '{context.command_path} --help'." if context else ""
        return _fail(error.format_message() + hint, 2)
    except (click.Abort, KeyboardInterrupt):
        return _fail("Interrupted. No result was written.", 130)
    except (ValueError, OSError, MemoryError) as error:
        from fewview.geometry import InputError

        if isinstance(error, InputError):
            return _fail(spell(str(error)), 2)
        if isinstance(error, MemoryError):
            return _fail("Out of memory. Ask for fewer --rows, or use --bin.", 1)
        if isinstance(error, OSError):
            return _fail(
                f"{error}. No result was written; check the disk, or choose another -o.", 2
            )
        raise


def _fail(message: str, status: int) -> int:
    click.echo(f"Error: {message}", err=True)
    return status


def main() -> NoReturn:
    sys.exit(run())
