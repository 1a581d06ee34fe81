"""The flags that subcommands share."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from cadmm_cvx.study.keywords import SOLVE_OPTIONS

Decorator = Callable[[Any], Any]

FORCE = "Choose another --out, or pass --force to replace them."


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _type(kind: type | tuple[str, ...]) -> Any:
    return click.Choice(kind, case_sensitive=False) if isinstance(kind, tuple) else kind


problem_flags = _together(
    click.argument("problem"),
    click.option("--data", metavar="FILE", help="A table. {rank} stands for the MPI rank."),
    click.option("--target", metavar="COLUMN", help="The column to predict."),
    click.option("--set", "settings", metavar="KEY=VALUE", multiple=True, help="For build()."),
    click.option("--seed", type=click.IntRange(0), default=0, help="Of the data and the start."),
    click.option("--columns", metavar="A,B", help="Read only these columns."),
    click.option("--drop", metavar="A,B", help="Leave these columns out."),
    click.option("--sheet", metavar="NAME", help="The worksheet."),
    click.option("--header", type=int, metavar="ROW", help="The row of names; 0 for none."),
    click.option("--separator", metavar="CHAR", help="What is between cells."),
    click.option("--decimal", metavar="CHAR", help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Such as cp1251."),
    click.option(
        "--missing",
        type=click.Choice(("refuse", "drop"), case_sensitive=False),
        help="What to do with incomplete rows.  [default: refuse]",
    ),
)

solver_flags = _together(
    *(
        click.option(f"--{name.replace('_', '-')}", type=_type(kind), help=text)
        for name, (kind, text) in SOLVE_OPTIONS.items()
    )
)

progress_flag = click.option(
    "--progress/--no-progress",
    default=lambda: sys.stderr.isatty(),
    help="Show a progress bar.  [default: on a terminal]",
)


def output_flags(default: str) -> Decorator:
    return _together(
        click.option(
            "--out",
            type=lambda text: Path(text).expanduser(),
            metavar="DIR",
            help=f"Where to write.  [default: {default}]",
        ),
        click.option("--force", is_flag=True, help="Replace earlier results there."),
    )
