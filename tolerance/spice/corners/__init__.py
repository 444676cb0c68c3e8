"""Exporting one corner as a netlist that runs in plain ngspice and prints its measurement."""
