"""augr's Fisher forecast as a black box, for a Python of its own. Prints its first and later seconds, and σ(r)."""

import json
import math
import sys
import time

from augr import config
from augr.fisher import FisherForecast
from augr.foregrounds import GaussianForegroundModel
from augr.instrument import Channel, Instrument, white_noise_power
from augr.signal import SignalModel
from augr.spectra import CMBSpectra

YEARS = 1.0


def channel(frequency, depth, fwhm, f_sky):
    """One detector, whose sensitivity gives the depth."""
    unit_depth = math.sqrt(white_noise_power(Channel(frequency, 1, 1.0, fwhm), YEARS, f_sky)) * 10800 / math.pi
    return Channel(frequency, 1, depth / unit_depth, fwhm)


def main(frequency, depth_p, fwhm, f_sky, lmax, r):
    channels = tuple(channel(*each, f_sky) for each in zip(frequency, depth_p, fwhm, strict=True))
    instrument, cmb = Instrument(channels, YEARS, f_sky), CMBSpectra()
    start, times = time.perf_counter(), []
    signal = SignalModel(instrument, GaussianForegroundModel(), cmb, ell_min=2, ell_max=lmax)
    truth = config.FIDUCIAL_BK15 | {"r": r, "A_lens": 1.0}
    for _ in range(4):
        forecast = FisherForecast(signal, instrument, truth, config.DEFAULT_PRIORS, config.DEFAULT_FIXED)
        sigma = float(forecast.sigma("r"))
        times.append(time.perf_counter() - start)
        start = time.perf_counter()
    print(json.dumps([times[0], min(times[1:]), sigma]))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
