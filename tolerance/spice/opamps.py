"""One-pole models that replace LTspice's op-amps when its library is not available."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import cache

from tolerance.spice.blocks import CircuitDefinition, parse_definitions
from tolerance.spice.cards import NetlistWarningReporter, split_into_cards

BUILT_IN = "the built-in op-amp"  # stands for the file of these models in messages
_UNIVERSAL = re.compile(r"level\.?[1-4][ab]?|universalopamp\w*")
_POLE = """
G1 0 pole plus minus 1
R1 pole 0 {{{gain}}}
C1 pole 0 {{1/(6.283185307179586*GBW)}}
E1 out 0 pole 0 1
"""
_TEXT = f"""
.subckt opamp minus plus out Aol=100k GBW=10meg
{_POLE.format(gain="Aol")}
.ends
.subckt UniversalOpamp plus minus vcc vee out Avol=1meg GBW=10meg Rin=500meg
+ Slew=0 Ilimit=0 Rail=0 Vos=0 Phimargin=0 En=0 Enk=0 In=0 Ink=0
Ri plus minus {{Rin}}
Ios 0 pole {{Vos}}
{_POLE.format(gain="Avol")}
.ends
.subckt LimitedOpamp plus minus vcc vee out Avol=1meg GBW=10meg Rin=500meg
+ Slew=10meg Ilimit=0 Rail=0 Vos=0 Phimargin=0 En=0 Enk=0 In=0 Ink=0
.param most={{Slew/(6.283185307179586*GBW)}}
Ri plus minus {{Rin}}
B1 0 pole I=max(min(V(plus,minus)+Vos,most),-most)
R1 pole 0 {{Avol}}
C1 pole 0 {{1/(6.283185307179586*GBW)}}
B2 pole 0 I=1k*(max(V(pole,vcc)+Rail,0)-max(V(vee,pole)+Rail,0))
E1 out 0 pole 0 1
.ends
"""


def substitute_for_ltspice_opamp(
    name: str,
    settings: Collection[str],
    missing_files: Collection[str],
    is_large_signal: bool = False,
) -> CircuitDefinition | None:
    """Return a built-in one-pole subcircuit to replace LTspice's op-amp `name`, or None.

    Many people write their own subcircuit called "opamp", with its pins in another order. So that
    name is replaced only with further evidence: the instance's `settings` include Aol and GBW, or
    opamp.sub is among the `missing_files`, which could not be found.

    If `is_large_signal` is true, as for a transient, a UniversalOpamp keeps its slew rate and stays
    within its supplies. It is then not linear.
    """
    if _UNIVERSAL.fullmatch(name):
        return _opamp_subcircuits()["limitedopamp" if is_large_signal else "universalopamp"]
    named = any(path.lower().rpartition("/")[2] == "opamp.sub" for path in missing_files)
    if name == "opamp" and (named or {"aol", "gbw"} <= {*settings}):
        return _opamp_subcircuits()["opamp"]
    return None


@cache
def _opamp_subcircuits() -> dict[str, CircuitDefinition]:
    return parse_built_in_subcircuits(BUILT_IN, _TEXT)


def parse_built_in_subcircuits(name_for_errors: str, text: str) -> dict[str, CircuitDefinition]:
    """Parse this package's own SPICE `text`, and return its subcircuits by name.

    Error messages show `name_for_errors` in place of a file's name.
    """
    cards = split_into_cards(name_for_errors, text.split("\n"), NetlistWarningReporter.silent())
    unplaced = [[word._replace(end=-1) for word in card] for card in cards]  # in no file to rewrite
    return parse_definitions(unplaced, NetlistWarningReporter.silent()).inner
