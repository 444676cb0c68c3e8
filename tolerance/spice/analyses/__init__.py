"""The analyses that ngspice runs. Each owns its deck, its reader and its corner netlist."""
