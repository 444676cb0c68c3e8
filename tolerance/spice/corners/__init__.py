"""Netlists of single outcomes, which run in plain ngspice and print the number they stand for."""
