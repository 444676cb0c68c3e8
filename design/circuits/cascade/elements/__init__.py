"""The elements of a cascade. Importing a module enters its elements in `ELEMENTS`."""

from design.circuits.cascade.elements import allpass, cavities, guides, lines, lumped  # noqa: F401
from design.circuits.cascade.elements.registry import ELEMENTS, Excitation

__all__ = ["ELEMENTS", "Excitation"]
