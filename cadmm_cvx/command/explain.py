"""`cadmm explain`: how a problem is split and solved, without solving it."""

from typing import Any

import click

from cadmm_cvx.command.flags import problem_flags
from cadmm_cvx.command.request import Request
from cadmm_cvx.command.team import Team


@click.command()
@problem_flags
@click.pass_obj
def explain(team: Team, **flags: Any) -> None:
    """Show how a problem is split, and which guarantee applies.

    PROBLEM is a name from `cadmm list`, or the path of a Python file that defines build().
    """
    instance, _ = Request.from_flags(**flags).build(team)
    click.echo(instance.problem.explain())
