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
    def is_voltage_current_or_power_spec(self) -> bool:
        """Whether this specification measures a plain voltage, current or power."""
        return Response(str(self.keys["response"])).type.is_voltage_current_or_power

    def with_limits_around(self, value: float, unit: str, relative_margin: float) -> SpecDraft:
        """Return a copy with its two limits at `value` ± `relative_margin` * abs(`value`)."""
        return self.with_lower_and_upper_limits(
            value - relative_margin * abs(value), value + relative_margin * abs(value), unit
        )

    def with_lower_and_upper_limits(self, lower: float, upper: float, unit: str) -> SpecDraft:
        """Return a copy of this proposed specification with the limits `lower` and `upper`."""
        ends = {"lower": lower, "upper": upper}
        return replace(
            self, limits={key: format_quantity(end, unit, 4) for key, end in ends.items()}
        )

    def with_extra_toml_keys(self, **keys: object) -> SpecDraft:
        """Return a copy of this proposed specification with more keys in its TOML table."""
        return replace(self, keys={**self.keys, **keys})

    def without_limits(self, reason: str) -> SpecDraft:
        return replace(self, limits={}, doubt=reason)

    def with_zero_upper_limit(self) -> SpecDraft:
        """Return a copy with an upper limit of 0, so its violation equals the measured value."""
        return replace(self, limits={"upper": 0})

    @property
    def toml_table_text(self) -> str:
        keys = {"name": self.name, **self.keys, **self.limits}
        lines = [
            "[[specs]]",
            *(f"{key} = {format_toml_value(value)}" for key, value in keys.items()),
        ]
        if self.limits:
            lines.append("guessed = true  # Remove this line once the limits are your own.")
        else:
            lines.append("# Fill in `lower`, `upper` or both. Until then, this is only reported.")
        return "\n".join([*lines, ""])


def format_toml_value(content: object) -> str:
    """Format a string, a number or a list as a TOML value."""
    return json.dumps(content, ensure_ascii=False).replace("\x7f", "\\u007f")
