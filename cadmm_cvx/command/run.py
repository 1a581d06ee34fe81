"""`cadmm run`: a grid of problems, methods, options and seeds."""

import signal
from contextlib import closing
from pathlib import Path

import click

from cadmm_cvx.command.flags import FORCE, output_flags, progress_flag
from cadmm_cvx.study.errors import InputError


@click.command()
@click.argument("name", metavar="STUDY")
@click.option("--jobs", "-j", type=int, metavar="N", help="Runs at a time.  [default: all cores]")
@output_flags("out/studies/STUDY")
@progress_flag
def run(name: str, jobs: int | None, out: Path | None, force: bool, progress: bool) -> None:
    """Run a study, and write its tables and figures.

    STUDY is a name from `cadmm list`, or the path of a TOML file. The same command resumes an
    interrupted study.
    """
    from joblib import cpu_count
    from tqdm import tqdm

    from cadmm_cvx.result.writing import write_csv
    from cadmm_cvx.study.folder import keep_run, open_folder
    from cadmm_cvx.study.plan import load_study
    from cadmm_cvx.study.report import run_table, write_report
    from cadmm_cvx.study.workers import perform_all

    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {jobs}. Leave it out to use all cores.")
    study = load_study(name)
    out = out or Path("out", "studies", study.path.stem)
    done = open_folder(study, out, force, FORCE)
    total = len(study.runs)
    if done:
        click.echo(f"{len(done)} of {total} runs are already in {out}; the report is written anew.")

    # A scheduler's SIGTERM stops the workers in good order, as Ctrl-C does.
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    click.get_current_context().call_on_close(lambda: signal.signal(signal.SIGTERM, handler))
    pending = [run for run in study.runs if run.key not in done]
    with (
        closing(perform_all(pending, min(jobs or cpu_count(), cpu_count() * 4))) as ended,
        tqdm(ended, total=total, initial=len(done), unit="run", disable=not progress) as bar,
    ):
        for one, record in bar:
            keep_run(out, one, record)
            done[one.key] = record

    records = [done[run.key] for run in study.runs]
    table = run_table(study, records)
    write_csv(table, out / "runs.csv")
    reasons = table.loc[table["status"] == "failed", "message"]
    if len(reasons) == total:
        raise InputError(f"every run failed. The first: {reasons.iloc[0]}")
    summary = write_report(study, table, records, out)
    click.echo(f"{study.title}\n\n{summary}\n".lstrip("\n"))
    if len(reasons):
        click.echo(f"{len(reasons)} of {total} runs failed. The first: {reasons.iloc[0]}")
    click.echo(f"Measures are medians over the seeds. The tables and the figures are in {out}")
