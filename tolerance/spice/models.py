"""Parsing a .model statement: its type, its parameters and PSpice's tolerances on them."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

from tolerance.spice.cards import Card, NetlistWord, split_at_brackets
from tolerance.spice.scatter import SIGMAS, LotTolerance, NetlistTolerance
from tolerance.spice.scopes import ParamScope

_TOLERANCE = re.compile(r"(dev|lot)(?:/(\d+))?(?:/(\w+))?")
_FLAGS = ("pchan", "nchan", "noiseless", "nocontrol", "steplimit", "nosteplimit", "lininterp",
          "quadinterp", "mixedinterp", "truncnr", "truncdontcut")  # fmt: skip
_PASSIVE = ("r", "c", "l", "res", "cap", "ind")
_NUMERICAL = ("numd", "nbjt", "numos")
_MOST_BASES = 10  # in a chain of models that AKO derives from one another


@dataclass
class ModelCard:
    """The contents of a .model card, within the scope that defines it. Keys are in lower case."""

    word: NetlistWord  # its name
    scope: ParamScope
    kind: str = ""  # such as "res" or "npn"
    values: dict[str, NetlistWord] = field(default_factory=dict)
    lists: dict[str, Card] = field(default_factory=dict)  # the values that are several numbers
    flags: list[str] = field(default_factory=list)
    # For a parameter and "dev" or "lot": that keyword as written, and the amount.
    tolerances: dict[tuple[str, str], tuple[NetlistWord, NetlistWord]] = field(default_factory=dict)

    def dev_and_lot_tolerances(
        self, model_parameter: str
    ) -> tuple[NetlistTolerance | None, LotTolerance | None]:
        """Return the DEV and LOT tolerances of a model parameter, or None for each.

        DEV varies from part to part. LOT moves all parts with this model together.
        """
        individual = self._relative_dev_or_lot_tolerance(model_parameter, "dev")
        shared = self._relative_dev_or_lot_tolerance(model_parameter, "lot")
        if shared is None:
            return individual, None
        track = re.search(r"/(\d+)", self.tolerances[model_parameter, "lot"][0].text)
        name = f"track{int(track[1])}" if track else self.scope.prefix + self.word.text
        return individual, LotTolerance(f"{name}.lot", shared)

    def _relative_dev_or_lot_tolerance(
        self, model_parameter: str, dev_or_lot: str
    ) -> NetlistTolerance | None:
        """Return a model parameter's DEV or LOT tolerance as a fraction of its value, or None."""
        if (model_parameter, dev_or_lot) not in self.tolerances:
            return None
        keyword, amount = self.tolerances[model_parameter, dev_or_lot]
        share = abs(
            self.scope.evaluate_constant(amount._replace(text=amount.text.removesuffix("%")))
        )
        whole = (
            100
            if amount.text.endswith("%")
            else self.scope.evaluate_constant(self.values[model_parameter])
        )
        if not whole:
            raise amount.error(
                f"{model_parameter} of {self.word.text} is 0, so it can have no tolerance"
            )
        match = _TOLERANCE.fullmatch(keyword.lowercase)
        shape = (match and match[3]) or self.scope.default_tolerance_distribution
        if shape not in ("uniform", "gauss"):
            self.scope.notices.warn(keyword, f"the distribution {shape} is taken for uniform.")
        normal = shape == "gauss"  # PSpice's figure is then one sigma
        return NetlistTolerance(share / abs(whole) * (SIGMAS if normal else 1), True, normal)


def model_name(card: Card) -> str:
    """Return the name, in lower case, that a .model card defines."""
    return card[1].lowercase.partition("(")[0] if len(card) > 1 else ""


def base_model_name(card: Card) -> NetlistWord | None:
    """Return the name of the model that a .model card derives from with AKO, if it does."""
    words = split_at_brackets(card[2:4])
    if not words or not words[0].lowercase.startswith("ako:"):
        return None
    name = words[0].substring(len("ako:"), len(words[0].text))
    return name if name.text else next(iter(words[1:]), None)


def find_model(scope: ParamScope, name: str, depth: int = 0) -> ModelCard | None:
    """Parse and return the .model called `name` that is visible in `scope`, or None."""
    home = scope.scope_defining_model(name)
    if home is None or name not in home.models:
        return None
    head, *rest = home.models[name]
    word, *words = split_at_brackets(rest)
    model = ModelCard(word, home)
    if words and words[0].lowercase.startswith("ako:"):  # "a kind of" another model
        other = words.pop(0).lowercase[4:] or (words.pop(0).lowercase if words else "")
        base = find_model(home, other, depth + 1) if depth < _MOST_BASES else None
        if base is None:
            raise head.error(f"{word.text} needs the model {other}; add it")
        model = replace(
            model,
            kind=base.kind,
            values=dict(base.values),
            lists=dict(base.lists),
            flags=list(base.flags),
            tolerances=dict(base.tolerances),
        )
    if words and not _starts_with_equals(words[1:]):
        model.kind = words.pop(0).lowercase
    if model.kind in _NUMERICAL:
        raise head.unsupported_by_engine_error(f"{word.text} is the model of a numerical device")
    _read_parameters(model, head, _split_square_brackets(words))
    return model


def _read_parameters(model: ModelCard, first_word: NetlistWord, words: Card) -> None:
    """Parse the parameters, flags and tolerances among a .model line's `words` into `model`."""
    malformed = first_word.error(f"write the parameters of {model.word.text} as name=value")
    last = ""  # the parameter that was read last, to which a list or a tolerance belongs
    while words:
        key = words.pop(0)
        if key.lowercase in _FLAGS and not _starts_with_equals(words):
            if key.lowercase != "noiseless":
                model.flags.append(key.lowercase)
            continue
        if last and key.text[0] in "+-.0123456789":  # a line's matrix is several numbers
            model.lists.setdefault(last, [model.values[last]]).append(key)
            continue
        if _starts_with_equals(words):
            words.pop(0)
        if not words or key.text == "=":
            raise malformed
        value = words.pop(0)
        tolerance = _TOLERANCE.fullmatch(key.lowercase)
        if tolerance:
            if not last:
                raise key.error(f"{key.text} must follow a parameter, as in R=1 DEV=5%")
            model.tolerances[last, tolerance[1]] = key, value
            continue
        last = key.lowercase
        model.values[last] = value
        if value.text == "[":
            end = next((i for i, item in enumerate(words) if item.text == "]"), len(words))
            model.lists[last] = words[:end]
            words = words[end + 1 :]
    if model.lists and model.kind in _PASSIVE:
        raise malformed


def _starts_with_equals(words: Card) -> bool:
    return bool(words) and words[0].text == "="


def _split_square_brackets(words: Card) -> Card:
    """Make each square bracket a word of its own."""
    return [
        word.substring(*match.span())
        for word in words
        for match in re.finditer(".+" if word.text[0] in "{'\"" else r"[\[\]]|[^\[\]]+", word.text)
    ]
