"""Reading the power, voltage and current ratings that a netlist gives its parts."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from tolerance.spice.cards import Card, Word, split_at_brackets, split_settings
from tolerance.spice.models import ModelCard, find_model
from tolerance.spice.numbers import NUMBER
from tolerance.spice.scopes import Scope

# The settings of a part or a model that give each rating, in LTspice and in ngspice. Where there
# are several, the first counts. A current is judged at its peak, so the peak's rating leads.
_SETTINGS = {
    "power": ("pwr", "diss", "pd_max"),
    "voltage": ("v", "vpk", "vceo", "vds", "bv_max", "vce_max", "vds_max"),
    "current": ("ipk", "irms", "iave", "icrating", "id_max", "ic_max"),
}
_RATED_LETTERS = "rcldqjzm"  # On other parts these names mean something else, as V= on a B source.
_QUANTITIES = {"w": "power", "v": "voltage", "a": "current"}
_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3}
# A rating after a slash in a value, as in 100nF/50V, 10u/6V3 or 1k/1/4W.
_NOTE = re.compile(
    r"/(?:(?P<numerator>[1-9])/(?=\d+w))?(?P<number>\d*\.?\d+)(?P<prefix>[mk]?)(?P<unit>[wva])"
    r"(?P<decimals>(?<=v)\d+)?(?:ac|dc)?(?=/|$)"
)


class NetlistRatings(NamedTuple):
    """The ratings and part numbers that a part's netlist line and its .model give."""

    ratings: dict[str, float]  # by quantity, in SI units
    part_numbers: tuple[str, ...]


def ratings_on(card: Card, scope: Scope) -> NetlistRatings:
    """Return the ratings on a part's netlist line, which override those of its .model."""
    if card[0].key[0] not in _RATED_LETTERS:
        return NetlistRatings({}, ())
    words, settings, _ = split_settings(card[3:])
    model = _find_model_card(words, scope)
    ratings: dict[str, float] = {}
    numbers = [settings["pn"].text.strip("\"'")] if "pn" in settings else []
    if model:
        numbers.append(model.word.text)
        ratings |= _ratings_in_settings(_rating_settings(model), model.scope)
    for word in words:
        ratings |= _ratings_in_value(word)
    return NetlistRatings(ratings | _ratings_in_settings(settings, scope), tuple(numbers))


def _find_model_card(words: Card, scope: Scope) -> ModelCard | None:
    models = (find_model(scope, word.key) for word in split_at_brackets(words)[::-1])
    return next(filter(None, models), None)


def _rating_settings(model: ModelCard) -> dict[str, Word]:
    """Return the parameters of a .model in which to look for ratings.

    A Zener or TVS diode's `vpk` is left out, since it is the working voltage and no rating.
    """
    settings = dict(model.values)
    if "type" in settings and settings["type"].key in ("zener", "tvs"):
        settings.pop("vpk", None)  # LTspice has the working voltage of such a diode there.
    return settings


def _ratings_in_settings(settings: Mapping[str, Word], scope: Scope) -> dict[str, float]:
    ratings: dict[str, float] = {}
    for quantity, names in _SETTINGS.items():
        for name in (name for name in names if name in settings):
            noted = _ratings_after_slashes(f"/{settings[name].key}")  # SPICE would read 6V3 as 6
            size = noted.get(quantity) or abs(scope.nominal(scope.value(settings[name])))
            if size:  # LTspice writes 0 for a rating that it does not know
                ratings.setdefault(quantity, size)
    return ratings


def _ratings_in_value(word: Word) -> dict[str, float]:
    return _ratings_after_slashes(word.key) if NUMBER.match(word.text) else {}


def _ratings_after_slashes(text: str) -> dict[str, float]:
    """Return the ratings after slashes in text like "100nf/50v", by quantity."""
    ratings = {}
    for note in _NOTE.finditer(text):
        size = float(note["number"]) + float(f"0.{note['decimals'] or 0}")
        if size:
            size = int(note["numerator"]) / size if note["numerator"] else size
            ratings[_QUANTITIES[note["unit"]]] = size * _PREFIXES[note["prefix"]]
    return ratings
