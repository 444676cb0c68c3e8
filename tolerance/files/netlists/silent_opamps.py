"""The warning that an op-amp makes no noise, in a problem that limits noise."""

from __future__ import annotations

from collections.abc import Sequence

from tolerance.files.source import ProblemReadingContext
from tolerance.spice.datasheet_opamp import OpAmpInstance
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.opamps import BUILT_IN

_MOST_NAMED = 5  # op-amps in the warning


def warn_of_noiseless_opamp_models(
    problem_file: ProblemReadingContext, circuit: FlatCircuit, opamps: Sequence[OpAmpInstance]
) -> None:
    """Warn of op-amps that use a built-in model with no voltage noise."""
    stand_ins = (name for name, part in circuit.parts.items() if part.word.file == BUILT_IN)
    silent = [name.rpartition(".")[0].upper() for name in stand_ins]
    silent += [x.name for x in opamps if f"{x.name.lower()}.rvoltage_noise" not in circuit.parts]
    names = list(dict.fromkeys(silent))
    if names:
        listed = ", ".join(names[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else "")
        problem_file.warn(
            f"The noise leaves out that of the op-amps {listed}. Give each a part type of "
            'kind = "opamp" with its voltage_noise.'
        )
