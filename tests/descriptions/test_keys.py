"""What follows from the declaration of a set-up key."""

import re

import pytest

import fastcast
from fastcast.descriptions.keys import DECLARED
from fastcast.descriptions.setup import TABLES
from fastcast.io.setups import schema
from tests.helpers import ROOT, small

PAGE = (ROOT / "docs" / "setup.md").read_text()
SECTIONS = dict(re.findall(r"^## `\[(\w+)[^\n]*\n(.*?)(?=^## )", PAGE, re.DOTALL | re.MULTILINE))
TABLE_OF = {kind: name for name, kind in TABLES.items()}
TABLE_OF |= {fastcast.Foreground: "sky", fastcast.PowerLaw: "sky", fastcast.Component: "model"}
TABLE_OF |= {fastcast.Parameter: "model"}


def words_in_code(table):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", SECTIONS[table]))))


@pytest.mark.parametrize("kind", DECLARED, ids=lambda kind: kind.__name__)
def test_the_reference_names_every_key_under_its_table(kind):
    assert set(DECLARED[kind]) - words_in_code(TABLE_OF[kind]) == set()


def test_the_reference_names_the_keys_of_the_skys_inline_tables():
    assert {*schema.SyntheticTable.model_fields, *schema.CorrelationTable.model_fields} <= words_in_code("sky")


def test_help_gives_a_keys_meaning_and_unit():
    assert "fwhm: Widths of Gaussian beams. In arcmin." in fastcast.Instrument.__doc__
    assert fastcast.Instrument.__doc__.index("Args:") < fastcast.Instrument.__doc__.index("Examples:")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sky.lmin": 9, "sky.lmax": 8}, "sky.lmin is 9 and sky.lmax is 8"),
        ({"sky.fit_modes": 3}, "Choose from: EB, B"),
        ({"sky.components.dust.terms": []}, "at least one term"),
        ({"sky.components.dust.bandwidth": 30}, "dust.bandwidth must be a fraction"),
        ({"model.dust.sed": None}, "model.dust.sed is missing"),
        ({"model.dust.beta.prior": [1, 2, 3]}, "at most 2"),
        ({"systematics.angle": [1]}, "angle has 1 value, but the instrument has 8 channels"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(fastcast.InputError, match=message):
        small(changes)


@pytest.mark.parametrize("key", ["spectra", "model"])
def test_a_cosmology_refuses_a_file_name_in_place_of_an_object(key):
    with pytest.raises(fastcast.InputError, match=f"{key} must be a fastcast"):
        fastcast.Cosmology(**{key: "cls.txt"})
