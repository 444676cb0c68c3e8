"""Reading the power, voltage and current ratings that a netlist gives its parts."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from tolerance.spice.cards import Card, NetlistWord, split_at_brackets, split_positional_and_named
from tolerance.spice.models import ModelCard, find_model
from tolerance.spice.numbers import NUMBER
from tolerance.spice.scopes import ParamScope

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


def read_ratings_from_card(card: Card, scope: ParamScope) -> NetlistRatings:
    """Return the ratings on a part's netlist line, which override those of its .model."""
    if card[0].lowercase[0] not in _RATED_LETTERS:
        return NetlistRatings({}, ())
    words, settings, _ = split_positional_and_named(card[3:])
    model = _find_model_card(words, scope)
    ratings: dict[str, float] = {}
    numbers = [settings["pn"].text.strip("\"'")] if "pn" in settings else []
    if model:
        numbers.append(model.word.text)
        ratings |= _ratings_in_settings(_model_parameters_that_may_be_ratings(model), model.scope)
    for word in words:
        ratings |= _ratings_in_value(word)
    return NetlistRatings(ratings | _ratings_in_settings(settings, scope), tuple(numbers))


def _find_model_card(words: Card, scope: ParamScope) -> ModelCard | None:
    models = (find_model(scope, word.lowercase) for word in split_at_brackets(words)[::-1])
    return next(filter(None, models), None)


def _model_parameters_that_may_be_ratings(model: ModelCard) -> dict[str, NetlistWord]:
    """Return the parameters of a .model in which to look for ratings.

    A Zener or TVS diode's `vpk` is left out, since it is the working voltage and no rating.
    """
    settings = dict(model.values)
    if "type" in settings and settings["type"].lowercase in ("zener", "tvs"):
        settings.pop("vpk", None)  # LTspice has the working voltage of such a diode there.
    return settings


def _ratings_in_settings(
    settings: Mapping[str, NetlistWord], scope: ParamScope
) -> dict[str, float]:
    ratings: dict[str, float] = {}
    for quantity, names in _SETTINGS.items():
        for name in (name for name in names if name in settings):
            # SPICE would read 6V3 as 6.
            noted = _ratings_in_value_suffixes(f"/{settings[name].lowercase}")
            size = noted.get(quantity) or abs(
                scope.evaluate_at_netlist_values(scope.evaluate_expression(settings[name]))
            )
            if size:  # LTspice writes 0 for a rating that it does not know
                ratings.setdefault(quantity, size)
    return ratings


def _ratings_in_value(word: NetlistWord) -> dict[str, float]:
    return _ratings_in_value_suffixes(word.lowercase) if NUMBER.match(word.text) else {}


def _ratings_in_value_suffixes(text: str) -> dict[str, float]:
    """Return the ratings after slashes in text like "100nf/50v", by quantity."""
    ratings = {}
    for note in _NOTE.finditer(text):
        size = float(note["number"]) + float(f"0.{note['decimals'] or 0}")
        if size:
            size = int(note["numerator"]) / size if note["numerator"] else size
            ratings[_QUANTITIES[note["unit"]]] = size * _PREFIXES[note["prefix"]]
    return ratings
