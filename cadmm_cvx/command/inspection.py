"""The subcommands that solve nothing: `explain`, `list` and `plot`."""

import ast
import tomllib
from pathlib import Path
from typing import Any

import click

from cadmm_cvx.command.flags import FORCE, output_flags, problem_flags
from cadmm_cvx.command.ranks import Ranks
from cadmm_cvx.command.request import Request
from cadmm_cvx.study.catalog import FILLED, catalog, shipped
from cadmm_cvx.study.messages import InputError


@click.command()
@problem_flags
@click.pass_obj
def explain(ranks: Ranks, **flags: Any) -> None:
    """Show how a problem is split, and which guarantee applies.

    PROBLEM is a name from `cadmm list`, or the path of a Python file that defines build().
    """
    instance, _ = Request.from_flags(**flags).build(ranks)
    click.echo(instance.problem.explain())


@click.command("list")
def listing() -> None:
    """List the problems and the studies that come with the package."""
    problems, studies = catalog("problems"), catalog("experiments")
    width = max(map(len, [*problems, *studies]))
    click.echo(f"Problems, for solve and explain ({shipped('problems')})\n")
    for name, path in problems.items():
        module = ast.parse(path.read_bytes())
        summary = (ast.get_docstring(module) or "").partition("\n")[0]
        click.echo(f"  {name:<{width}}  {summary}\n  {'':<{width}}    {_usage(module)}".rstrip())
    click.echo(f"\nStudies, for run ({shipped('experiments')})\n")
    for name, path in studies.items():
        title = tomllib.loads(path.read_text(encoding="utf-8")).get("title", "")
        click.echo(f"  {name:<{width}}  {title}")


def _usage(module: ast.Module) -> str:
    build = next(n for n in module.body if isinstance(n, ast.FunctionDef) and n.name == "build")
    names = [argument.arg for argument in build.args.args]
    defaults = zip(names[len(names) - len(build.args.defaults) :], build.args.defaults, strict=True)
    settings = [
        f"{name}={ast.unparse(default)}".replace("'", "")
        for name, default in defaults
        if name not in FILLED
    ]
    flags = [f"--{name}" for name in ("data", "target") if name in names]
    return " ".join(flags + (["--set", *settings] if settings else []))


@click.command()
@click.argument("folder", metavar="DIR", type=Path)
@output_flags("DIR")
def plot(folder: Path, out: Path | None, force: bool) -> None:
    """Draw the convergence figure of the result in DIR."""
    from cadmm_cvx.plots.convergence import convergence
    from cadmm_cvx.plots.style import save
    from cadmm_cvx.result.folder import read_outcome
    from cadmm_cvx.result.staging import staging

    if (folder / "study.json").exists() and not (folder / "run.json").exists():
        raise InputError(f"{folder} holds a study. To draw it again, repeat its `cadmm run`.")
    outcome = read_outcome(folder)
    out = out or folder
    # A figure in the result's own folder is of the same run, so nothing is lost with it.
    own = out.resolve() == folder.resolve()
    png, pdf = names = "convergence.png", "convergence.pdf"
    with staging(out) as stage:
        stage.claim(names, overwrite=force or own, remedy=FORCE)
        verb = "Replaced" if (out / png).exists() else "Wrote"
        # Another writer may have replaced the result before the lock was taken.
        save(convergence(read_outcome(folder) if own else outcome), stage.path("convergence"))
        stage.commit()
    click.echo(f"{verb} {out / png} and {out / pdf}")
