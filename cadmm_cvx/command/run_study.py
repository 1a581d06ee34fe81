"""`cadmm run`: a grid of problems, methods, options and seeds."""

import signal
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from cadmm_cvx.command.flags import FORCE, output_flags, progress_flag
from cadmm_cvx.command.ranks import Ranks
from cadmm_cvx.study.messages import InputError

FOREIGN = (
    "Choose another --out, or pass --set-aside to move them out of the way and keep the rest. "
    "--force deletes all runs."
)


@click.command()
@click.argument("name", metavar="STUDY")
@click.option("--jobs", "-j", type=int, metavar="N", help="Runs at a time.  [default: all cores]")
@output_flags("out/studies/STUDY")
@click.option("--set-aside", is_flag=True, help="Move runs that are not of this study to aside-N.")
@progress_flag
@click.pass_obj
def run(
    ranks: Ranks,
    name: str,
    jobs: int | None,
    out: Path | None,
    force: bool,
    set_aside: bool,
    progress: bool,
) -> None:
    """Run a study, and write its tables and figures.

    STUDY is a name from `cadmm list`, or the path of a TOML file. The same command resumes an
    interrupted study.
    """
    # A scheduler's SIGTERM stops the workers in good order, as Ctrl-C does.
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    context = click.get_current_context()
    context.call_on_close(lambda: signal.signal(signal.SIGTERM, handler))

    from tqdm import tqdm

    from cadmm_cvx.study.engine import conduct, count_jobs
    from cadmm_cvx.study.saved_runs import Folder
    from cadmm_cvx.study.workers import read_study

    jobs = count_jobs(jobs, "--jobs")
    if force and set_aside:
        raise InputError("--force deletes the runs and --set-aside keeps them. Give only one.")
    study = read_study(name)
    out = out or Path("out", "studies", study.path.stem)
    total = len(study.every)

    def tell(text: str) -> None:
        with tqdm.external_write_mode(sys.stderr):
            ranks.note(text)

    def watch(ended: Iterator[Any], done: int) -> Iterable[Any]:
        if done:
            click.echo(f"{done} of {total} runs are already in {out}; the report is written anew.")
        bar = tqdm(ended, total=total, initial=done, unit="run", disable=not progress)
        return context.with_resource(bar)

    report = conduct(study, Folder(out, FORCE, FOREIGN, force, set_aside), jobs, tell, watch)
    click.echo(f"{study.title}\n\n{report.summary}\n".lstrip("\n"))
    if report.failures:
        click.echo(report.failures)
    click.echo(f"Measures are medians over the seeds. The tables and the figures are in {out}")
