"""What must hold between two forecasts, whatever the options. A few draws run quickly, and many in the slow tests."""

import dataclasses
from functools import partial
from itertools import count
from random import Random

import numpy as np
import pytest

import fastcast
from fastcast.descriptions.cross_spectra import OF_A_COMPONENT
from fastcast.descriptions.keys import keys_of
from tests.drawn_setups import (
    CALIBRATION,
    CROSS_SPECTRA,
    OF_A_SPECTRUM,
    OPTIONS,
    cross_spectra_setups,
    joined_setups,
    setups,
)
from tests.helpers import FREQUENCY, KINDS, UNIFORM, small

PER_CHANNEL = ("instrument.frequency", "instrument.depth_p", "instrument.fwhm", "instrument.ell_knee")
PER_CHANNEL += ("instrument.hits", "instrument.beam", "systematics.gain", "systematics.angle", "systematics.fwhm")
SHARED_HITS = ("even", "mild", "steep")


class Refused(Exception):
    """The set-up has no answer, or does not suit the law, so another is drawn."""


def law(cleaned, crossed=None, joined=None, few=3, many=30):
    """Make `check(keys, random)` into quick tests and slow ones, whose seeds do not overlap.

    `cleaned` draws the keys of a set-up that cleans a map, and `crossed` those of one that fits cross-spectra.
    `joined` draws those of two experiments, a third as often.
    """
    analyses = {name: x for name, x in {"cleaned": cleaned, "crossed": crossed, "joined": joined}.items() if x}

    def decorate(check):
        @pytest.mark.parametrize(("first", "draws"), [(0, few), pytest.param(100, many, marks=pytest.mark.slow)])
        @pytest.mark.parametrize("analysis", analyses)
        def test(analysis, first, draws):
            checked, draws = 0, draws if analysis != "joined" else -(-draws // 3)
            for seed in count(first):
                random = Random(f"{check.__name__} {seed}")
                keys = analyses[analysis](random)
                if first == 0 and keys["sky.nside"] > 8:  # the quick tests keep to the smaller maps
                    continue
                try:
                    check(keys, random)
                except Refused:
                    assert seed < first + 3 * draws + 20, "nearly every set-up is refused"
                    continue
                except Exception as error:
                    with np.printoptions(threshold=20):
                        error.add_note(f"Seed {seed} drew {keys}")
                    raise
                checked += 1
                if checked == draws:
                    break

        return test

    return decorate


def r_of(keys):
    """A clear refusal breaks no law. The last guard against a wild bias is no such refusal."""
    try:
        return fastcast.forecast(small(keys)).cosmology["r"]
    except fastcast.InputError as error:
        if "no hits inside the mask" in str(error) or "No pixel is left" in str(error):
            raise Refused from error
        raise
    except fastcast.NumericalError as error:
        is_unresolved = keys["sky.nside"] < 16 and keys["options.partial_sky"] == "coupled"  # as in the last test here
        assert "cannot be trusted" not in str(error) or is_unresolved
        assert keys["options.cleaning"] != "cross_spectra", error  # which are drawn so that they can be fitted
        raise Refused from error


def with_channels(keys, order, depth_factors=1.0):
    """The channels in another order, which may repeat them."""
    keys = {"instrument.frequency": FREQUENCY} | keys
    for key in PER_CHANNEL:
        if np.ndim(keys.get(key)) == (2 if key in ("instrument.hits", "instrument.beam") else 1):
            keys[key] = np.array(keys[key])[list(order)]
    return keys | {"instrument.depth_p": keys["instrument.depth_p"] * depth_factors}


def test_every_option_is_drawn():
    assert {*OPTIONS, "auto", "bias"} == {each.name for each in dataclasses.fields(fastcast.Options)}
    assert set(CROSS_SPECTRA) == set(keys_of(fastcast.CrossSpectra))
    assert set(OF_A_SPECTRUM) == set(OF_A_COMPONENT)
    assert set(CALIBRATION) == set(keys_of(fastcast.Calibration))


@law(partial(setups, model="fixed", colour=False, hits=SHARED_HITS, domain="needlet", cleaning="parametric"))
def test_the_three_domains_agree_where_their_weights_do(keys, _):
    pixel, harmonic = (r_of(keys | {"options.domain": x, "options.bands": None}) for x in ("pixel", "harmonic"))
    for other in (harmonic, r_of(keys)):
        assert other.value == pytest.approx(pixel.value, abs=0.1 * pixel.sigma + 0.05 * abs(pixel.bias))
        assert other.sigma == pytest.approx(pixel.sigma, rel=0.04)


@law(
    partial(setups, model="matched", systematics=False, cleaning="parametric"),
    crossed=partial(cross_spectra_setups, model="matched"),
)
def test_a_sky_that_the_model_matches_has_no_bias(keys, _):
    r = r_of(keys)
    assert abs(r.bias) < 0.15 * r.sigma


@law(
    partial(setups, model="matched", systematics=False, cleaning="parametric"),
    crossed=partial(cross_spectra_setups, model="matched"),
)
def test_more_data_never_raises_the_error(keys, random):
    channel, is_new = random.randrange(8), random.choice([False, True])
    if keys["options.domain"] == "pixel":  # whose weights know no beam or knee
        keys = keys | {"instrument.fwhm": 0, "instrument.beam": "", "instrument.ell_knee": 0}
    if is_new:
        more = with_channels(keys, [*range(8), channel])
        more["instrument.frequency"][-1] *= 1.15
    else:
        more = with_channels(keys, range(8), np.where(np.arange(8) == channel, 0.3, 1))
    assert r_of(more).sigma < 1.02 * r_of(keys).sigma


def joint_and_alone(keys):
    """The keys of a joint set-up, and of each experiment by itself. Those of the pixel domain have white noise."""
    if keys["options.domain"] == "pixel":
        keys = keys | {"instrument.fwhm": 0, "instrument.beam": "", "instrument.ell_knee": 0}
    keys = keys | {"instrument.transfer": None}  # of which the least holds for all
    if "a_dust" in keys["cosmology.fit"]:  # a template is that of the observed sky, so another sky is another model
        keys = keys | {"cosmology.fit": ["r"]}
    others = {key: value for key, value in keys.items() if not key.startswith("instrument.")}
    return keys, [keys | {"instrument.add": None}, others | {"instrument": keys["instrument.add"][0]}]


@law(partial(joined_setups, model="matched", systematics=False, cleaning="parametric"), few=2, many=20)
def test_joined_experiments_do_no_worse_than_either_and_have_no_bias(keys, _):
    keys, alone = joint_and_alone(keys)
    joint = r_of(keys)
    assert abs(joint.bias) < 0.15 * joint.sigma
    assert joint.sigma < 1.02 * min(r_of(each).sigma for each in alone)


@law(
    partial(joined_setups, model="matched", systematics=False, cleaning="parametric", partial_sky="coupled"),
    few=1,
    many=10,
)
def test_so_do_channels_that_list_their_own_hits(keys, _):
    keys, alone = joint_and_alone(keys | {"instrument.beam": "", "instrument.fwhm": 0})
    added, even = keys["instrument.add"][0], np.ones(12 * keys["sky.nside"] ** 2)
    host_hits = even if keys.get("instrument.hits") is None else keys["instrument.hits"]
    hits = [*np.broadcast_to(host_hits, (8, even.size)), *[added.get("hits", even)] * 7]
    if not all(each.all() for each in hits):  # a list's depths then hold at another mean, and its sky may be less
        raise Refused
    listed = {"frequency": [*FREQUENCY, *added["frequency"]], "hits": hits}
    for key in ("depth_p", "fwhm", "ell_knee", "alpha_knee", "lmin"):
        listed[key] = [*np.broadcast_to(keys.get(f"instrument.{key}", 0), 8), *np.broadcast_to(added.get(key, 0), 7)]
    assert r_of(alone[1] | {"instrument": listed}).sigma < 1.02 * min(r_of(each).sigma for each in alone)


@law(joined_setups, few=1, many=10)
def test_either_experiment_may_be_the_host(keys, _):
    keys = {key: x for key, x in keys.items() if not key.startswith("systematics.") and x is not None}
    host = {"frequency": FREQUENCY} | {k.partition(".")[2]: x for k, x in keys.items() if k.startswith("instrument.")}
    (added,) = host.pop("add")
    others = {key: value for key, value in keys.items() if not key.startswith("instrument.")}
    first, second = r_of(keys), r_of(others | {"instrument": added | {"add": [host]}})
    assert second.value == pytest.approx(first.value, abs=0.05 * first.sigma)
    assert second.sigma == pytest.approx(first.sigma, rel=0.02)


@law(setups, crossed=partial(cross_spectra_setups, calibration=False))
def test_a_channel_may_be_split_and_the_channels_reordered(keys, random):
    channel, shuffle = random.randrange(8), random.sample(range(9), 9)
    order = np.array([*range(8), channel])[shuffle]
    whole, split = r_of(keys), r_of(with_channels(keys, order, np.where(order == channel, np.sqrt(2), 1)))
    assert split.value == pytest.approx(whole.value, abs=0.05 * whole.sigma)
    assert split.sigma == pytest.approx(whole.sigma, rel=0.02)


@law(setups, crossed=cross_spectra_setups, joined=joined_setups)
def test_foregrounds_never_lower_the_error(keys, _):
    bare = {
        key: value
        for key, value in keys.items()
        if not key.startswith(("model.", "cross_spectra.dust", "cross_spectra.sync"))
    }
    bare |= {"model": {}, "cosmology.fit": [name for name in keys["cosmology.fit"] if name != "a_dust"]}
    bare |= {f"sky.components.{name}.terms": [{"weight": 0.0}] for name in ("dust", "synchrotron")}
    assert r_of(keys).sigma > 0.98 * r_of(bare).sigma


@law(setups, crossed=cross_spectra_setups, joined=joined_setups, few=1, many=12)
def test_leaving_the_bias_out_leaves_none(keys, _):
    r = r_of(keys | {"options.bias": False})
    assert abs(r.bias) < 0.05 * r.sigma


# Words of the warnings that say a forecast may miss its simulations.
DOUBTS = ("fastcast validate", "beta_covariance", "options.likelihood", "partial_sky", "ILC bias", "fewer modes")


@law(
    partial(setups, stat_draws=0),
    crossed=cross_spectra_setups,
    joined=partial(joined_setups, stat_draws=0),
    few=1,
    many=20,
)
def test_a_disagreement_with_validate_does_not_matter_or_the_forecast_has_warned(keys, _):
    # A template among the dense modes costs a second for each map, so `test_verdicts.py` has that case.
    is_slow = keys["options.partial_sky"] == "coupled" and "a_dust" in keys["cosmology.fit"]
    if is_slow or "sky.components" in keys:  # a sky of spectra has no maps to simulate
        raise Refused
    r_of(keys)
    found = fastcast.validate(small(keys), 40)
    has_warned = any(words in note for note in found.forecast.warnings for words in DOUBTS)
    for line in found.disagreements:
        if "This does not matter" not in line:
            assert "This matters" in line or "could not be fitted" in line
            assert has_warned, line


def test_a_bright_residual_in_coarse_pixels_is_refused_and_finer_ones_mend_it():
    """Below Nside 16 the CMB has no multipoles beyond the coupled ones, to hide the residual in modes along an edge."""
    keys = UNIFORM | {f"model.{kind}": UNIFORM[f"sky.components.{kind}"] for kind in KINDS}
    keys |= {"sky.mask": {"centre": [0, -50], "radius": 70, "frame": "galactic"}, "options.partial_sky": "coupled"}
    keys |= {"sky.components.dust.beta": {"mean": 1.6, "rms": 0.01}, "instrument.depth_scale": 0.1}
    keys |= {"cosmology.lmin": 3, "instrument.fwhm": 0}
    with pytest.raises(fastcast.NumericalError, match=r"cannot be trusted\. Raise sky\.nside"):
        fastcast.forecast(small(keys))
    finer = keys | {"sky.nside": 16}
    coupled, paper = (r_of(finer | {"options.partial_sky": rule}) for rule in ("coupled", "f_sky"))
    assert 0.3 < coupled.bias / paper.bias < 3
