"""fewview methods"""

import inspect

import click

from .registry import METHODS


@click.command("methods")
@click.argument("name", type=click.Choice(list(METHODS)), required=False, metavar="[NAME]")
@click.option("--markdown", is_flag=True, help="Print the list as the manual's table.")
def describe(name: str | None, markdown: bool) -> None:
    """List the methods, or tell of one and its parameters for --set."""
    from .methods import settable
    from .terminal import show_table

    if name:
        kind = METHODS[name].load()
        click.echo(f"{inspect.getdoc(kind)}\n\nParameters of {kind.__name__}, and their defaults:")
        show_table({f"  {n}": field.default for n, field in settable(kind).items()})
    elif markdown:
        click.echo("| `--method` | Filter | For |\n|---|---|---|")
        for name, method in METHODS.items():
            click.echo(f"| `{name}` | `{method.filter}` | {method.purpose} |")
    else:
        show_table({name: method.purpose for name, method in METHODS.items()})
