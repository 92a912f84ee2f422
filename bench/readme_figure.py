"""Draw the README's figure from the concrete data: python bench/readme_figure.py"""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import rsim

TARGET = Path(__file__).resolve().parents[1] / "docs" / "images" / "concrete.png"
# Sharp on a dense screen at the width of a README.
SIZE, RESOLUTION = (10.0, 4.1), 180


def main() -> None:
    X = rsim.datasets.concrete()
    strength = X.pop("compressive_strength")
    X["log(age)"] = np.log(X.pop("age"))  # ages run from 1 to 365 days
    fit = rsim.fit(X, strength, family="gamma")

    figure = Figure(SIZE, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2], gridspec_kw={"wspace": 0.05})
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
