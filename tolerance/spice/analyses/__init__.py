"""The analyses that ngspice runs. Each writes its deck and commands, and reads its results."""
