"""Make the inputs that nobody publishes in the form that the set-ups need: python prepare.py [FOLDER OF DATA]."""

import sys
from pathlib import Path

import healpy as hp
import numpy as np

BIN_CENTRES = np.array([47, 74, 107, 141, 174, 205, 237, 270, 303])  # the mean ℓ of each of BK15's window functions
ENDS = np.array([20, 340])


def bicep_keck_noise(data: Path) -> None:
    """From bandpowers of D_ℓ to each channel's C_ℓ^BB, carried on to the ends as a power law."""
    bandpowers = np.loadtxt(data / "BK15_noise.dat")[:, 2:25:2]  # after the bin's number, EE and BB alternate
    noise = bandpowers * (2 * np.pi / (BIN_CENTRES * (BIN_CENTRES + 1)))[:, None]
    slopes = np.diff(np.log(noise), axis=0) / np.diff(np.log(BIN_CENTRES))[:, None]
    first, last = noise[[0, -1]] * (ENDS / BIN_CENTRES[[0, -1]])[:, None] ** slopes[[0, -1]]
    rows = np.column_stack([[ENDS[0], *BIN_CENTRES, ENDS[1]], [first, *noise, last]])
    np.savetxt(data / "bk15_noise_by_ell.txt", rows, "%.6g", header="ell, C_l in uK^2")


def planck_zones(data: Path) -> None:
    """Three labels: inside the 20% mask, inside the 40% mask, and the rest."""
    masks = np.load(data / "GAL_PlanckMasks_64.npz")
    zones = np.select([masks["GAL020"] > 0, masks["GAL040"] > 0], [0, 1], 2)
    hp.write_map(data / "planck_zones.fits", zones, dtype=np.int16, coord="G", overwrite=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("data")
    for source, convert in (("BK15_noise.dat", bicep_keck_noise), ("GAL_PlanckMasks_64.npz", planck_zones)):
        if (folder / source).exists():
            convert(folder)
        else:
            print(f"{folder / source} is absent, so nothing was made of it.")
