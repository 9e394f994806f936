"""Draw docs/figures/patches.png, and print its numbers: bias and σ(r) as the patches shrink."""

import tomllib
from pathlib import Path

from matplotlib.figure import Figure

import fastcast
from fastcast.descriptions.examples import example

SIZES = [0, 1, 2, 4, 8]
KINDS = ["dust.beta", "dust.temp", "synchrotron.beta"]
GENTLE = {
    "sky.components.dust.beta.rms": 0.002,
    "sky.components.synchrotron.beta.rms": 0.02,
    "model.dust.temp.bounds": [6, 40],
}


def main() -> None:
    figure = Figure((9, 3.4), layout="constrained")
    figure.suptitle("LiteBIRD on a synthetic sky, true r = 0.001")
    left, right = figure.subplots(1, 2)
    labels = [str(size or "global") for size in SIZES]
    for likelihood in ("woodbury", "diagonal"):
        base = fastcast.load(tomllib.loads(example("patches")), GENTLE | {"options.likelihood": likelihood})
        table = fastcast.scan(fastcast.override(base, {f"model.{kind}.nside": n for kind in KINDS}) for n in SIZES)
        bias, sigma = 1e4 * (table["r"] - base.cosmology.r), 1e4 * table["sigma_r"]
        print(likelihood, bias.round(2), sigma.round(2))
        left.plot(labels, bias, "o-", label=likelihood)
        right.plot(labels, sigma, "o-")
    left.set(xlabel="Nside of the patches", ylabel="bias on r × 10⁴", ylim=0)
    right.set(xlabel="Nside of the patches", ylabel="σ(r) × 10⁴")
    left.legend(title="likelihood")
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "patches.png", dpi=100)


if __name__ == "__main__":
    main()
