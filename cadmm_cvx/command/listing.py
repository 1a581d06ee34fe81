"""`cadmm list`: the gallery and the studies, read without running them."""

import ast
import tomllib

import click

from cadmm_cvx.study.catalog import FILLED, catalog, shipped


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
