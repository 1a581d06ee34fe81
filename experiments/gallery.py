"""Remake the pictures of the manual's gallery: python -m experiments.gallery [FOLDER]."""

import sys
from pathlib import Path

from PIL import Image

from cadmm_cvx.study.catalog import catalog, load_problem, solve_instance

DPI, COLOURS = 90, 128  # enough for a page, at a third of the size


def main(folder: str = "results/gallery") -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, source in catalog("problems").items():
        instance, path = load_problem(name).build(), Path(folder, f"{name}.png")
        result = solve_instance(instance, source, seed=0)
        if instance.draw is not None:
            instance.draw(result).savefig(path, dpi=DPI)
            with Image.open(path) as image:
                small = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
            small.save(path, optimize=True)
            print(f"{path}: {result.status}")


if __name__ == "__main__":
    main(*sys.argv[1:])
