"""Draw the README's figure from the concrete data: python bench/readme_figure.py"""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import rsim

TARGET = Path(__file__).resolve().parents[1] / "docs" / "images" / "concrete.png"
# Sharp on a dense screen at the width of a README.
SIZE, RESOLUTION = (11.0, 4.3), 165


def main() -> None:
    mixes = rsim.datasets.concrete()
    fit = rsim.from_formula("compressive_strength ~ .", mixes, family="gamma", smooth="auto")

    figure = Figure(SIZE, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[6, 5], gridspec_kw={"wspace": 0.05})
    fit.plot("link", left)
    fit.plot("effects", right)

    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=RESOLUTION)
    # A palette looks the same, in a third of the bytes.
    image = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    TARGET.parent.mkdir(parents=True, exist_ok=True)
    image.save(TARGET, optimize=True)
    print(f"{TARGET.name}: {TARGET.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
