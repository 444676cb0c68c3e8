"""Reading LTspice schematics as netlists."""
