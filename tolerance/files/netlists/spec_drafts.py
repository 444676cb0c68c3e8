"""The specifications that `init` proposes, and their text."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from design.responses import Response
from tolerance.problem.quantities import format_quantity

ROOM = 0.05  # the limits' share of a level, on each side
# A swing or a time follows the capacitors, which scatter more than the resistors that set a level.
WIDE_ROOM = 0.2


@dataclass(frozen=True)
class SpecDraft:
    """A specification that `init` proposes. If it has no limits, `doubt` gives the reason."""

    name: str
    keys: Mapping[str, object]
    limits: Mapping[str, object] = field(default_factory=dict)
    doubt: str = ""

    @property
    def is_level(self) -> bool:
        """Whether it limits a voltage, a current or a power as it is."""
        return Response(str(self.keys["response"])).type.is_level

    def around(self, value: float, unit: str, room: float) -> SpecDraft:
        """Return a copy with lower and upper limits at `value` ± `room` * abs(`value`)."""
        return self.between(value - room * abs(value), value + room * abs(value), unit)

    def between(self, lower: float, upper: float, unit: str) -> SpecDraft:
        """Return the draft with these two limits."""
        ends = {"lower": lower, "upper": upper}
        return replace(
            self, limits={key: format_quantity(end, unit, 4) for key, end in ends.items()}
        )

    def with_keys(self, **keys: object) -> SpecDraft:
        """Return the draft with further keys in its table."""
        return replace(self, keys={**self.keys, **keys})

    def without_limits(self, doubt: str) -> SpecDraft:
        return replace(self, limits={}, doubt=doubt)

    def as_probe(self) -> SpecDraft:
        """Return a copy with an upper limit of 0, so that its error equals the measured value."""
        return replace(self, limits={"upper": 0})

    @property
    def text(self) -> str:
        keys = {"name": self.name, **self.keys, **self.limits}
        lines = ["[[specs]]", *(f"{key} = {toml_text(value)}" for key, value in keys.items())]
        if self.limits:
            lines.append("guessed = true  # Remove this line once the limits are your own.")
        else:
            lines.append("# Fill in `lower`, `upper` or both. Until then, this is only reported.")
        return "\n".join([*lines, ""])


def toml_text(content: object) -> str:
    """Format a string, a number or a list as a TOML value."""
    return json.dumps(content, ensure_ascii=False).replace("\x7f", "\\u007f")
