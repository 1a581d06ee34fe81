"""Run the benchmarks: a CSV of every run, a Markdown summary and a plot of the races."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from cadmm_cvx.plots.style import save
from cadmm_cvx.result.writing import write_csv, write_text
from experiments.benchmarks import (
    allocation,
    atoms,
    baselines,
    census,
    conformance,
    dccp_examples,
    dispatch,
    first_step,
    growth,
    limits,
    literature,
    neighbourhoods,
    networks,
    nist,
    power,
    race,
    ranks,
    reliability,
    scale,
    standard,
    suite,
    sweep,
)
from experiments.benchmarks.report import markdown, race_figure, with_table

Summarise = Callable[[pd.DataFrame], pd.DataFrame]

BENCHMARKS: dict[str, tuple[Callable[..., pd.DataFrame], Summarise]] = {
    "suite": (suite.run, suite.summarise),
    "standard": (standard.run, standard.summarise),
    "atoms": (atoms.run, atoms.summarise),
    "peers": (race.phase_retrieval, race.summarise),
    "mcp": (race.mcp, race.summarise),
    "sweep": (sweep.run, sweep.summarise),
    "first-step": (first_step.run, first_step.summarise),
    "baselines": (baselines.run, allocation.summarise),
    "scale": (scale.run, scale.summarise),
    "growth": (growth.run, growth.summarise),
    "literature": (literature.run, literature.summarise),
    "nist": (nist.run, nist.summarise),
    "dccp": (dccp_examples.run, dccp_examples.summarise),
    "power": (power.run, power.summarise),
    "allocation": (allocation.many, allocation.summarise),
    "dual": (allocation.dual, allocation.summarise),
    "dispatch": (dispatch.valve_points, dispatch.summarise_valve_points),
    "areas": (dispatch.areas, allocation.summarise),
    "rounds": (networks.paper, networks.summarise_paper),
    "neighbours": (networks.against_peers, networks.summarise_peers),
    "ways": (networks.ways, allocation.summarise),
    "round-cost": (networks.round_cost, allocation.summarise),
    "messages": (neighbourhoods.messages, allocation.summarise),
    "sensors": (neighbourhoods.sensors, allocation.summarise),
    "control": (neighbourhoods.control, allocation.summarise),
    "reliability": (reliability.run, reliability.summarise),
    "census": (census.run, census.by_setting),
    "conformance": (conformance.run, conformance.summarise),
    "limits": (limits.run, limits.summarise),
    "mpi": (ranks.run, ranks.summarise),
}
TOTALS: dict[str, Summarise] = {
    "suite": suite.totals,
    "first-step": first_step.totals,
    "atoms": atoms.totals,
    "census": census.by_kind,
}
NOT_ON_THE_PAGE = ("suite", "first-step")  # it has their totals; a row for each run is in the CSV
NEED_DATA = ("standard", "nist", "power", "dispatch", "areas")
RACES = {"peers": "Noisy phase retrieval", "mcp": "MCP regression"}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder; its tables are replaced")
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS)
    parser.add_argument(
        "--data", type=Path, help="folder with standard/, nist/, pglib/ and dispatch/"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the set-up")
    parser.add_argument("--page", type=Path, help="Markdown page whose marked tables to replace")
    args = parser.parse_args()
    names = args.only or [name for name in BENCHMARKS if args.data or name not in NEED_DATA]
    if not args.data and (needy := [name for name in names if name in NEED_DATA]):
        parser.error(f"{needy[0]} needs --data")
    args.out.mkdir(parents=True, exist_ok=True)

    for name in names:
        run, summarise = BENCHMARKS[name]
        run = partial(run, folder=args.data) if name in NEED_DATA else run
        print(f"## {name}\n", flush=True)
        with threadpool_limits(1):
            table = run(args.quick)
        write_csv(table, args.out / f"{name}.csv")
        _show(name, summarise(table), None if name in NOT_ON_THE_PAGE else args.page)
        if name in TOTALS:
            _show(f"{name}-totals", TOTALS[name](table), args.page)

    files = {title: args.out / f"{name}.csv" for name, title in RACES.items()}
    if races := {title: pd.read_csv(file) for title, file in files.items() if file.exists()}:
        save(race_figure(races), args.out / "peers")
    if (file := args.out / "suite.csv").exists():
        save(suite.ratio_figure(pd.read_csv(file)), args.out / "suite")
    if (file := args.out / "standard.csv").exists():
        save(standard.profile_figure(pd.read_csv(file)), args.out / "standard")


def _show(mark: str, summary: pd.DataFrame, page: Path | None) -> None:
    text = markdown(summary)
    print(f"{text}\n", flush=True)
    if page:
        write_text(with_table(page.read_text(encoding="utf-8"), mark, text), page)


if __name__ == "__main__":
    main()
