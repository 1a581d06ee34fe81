"""Race the open problems, or some of them. Those set aside are not run."""

import argparse

from experiments.benchmarks.race import CAP
from experiments.benchmarks.report import markdown
from experiments.benchmarks.suite import OPEN, run, summarise, totals


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.suite", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=OPEN, default=list(OPEN))
    parser.add_argument("--limit", type=float, default=CAP, help="seconds for each of our runs")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the set-up")
    args = parser.parse_args()
    table = run(args.quick, args.only, args.limit)
    print(markdown(summarise(table)), markdown(totals(table)), sep="\n\n")


if __name__ == "__main__":
    main()
