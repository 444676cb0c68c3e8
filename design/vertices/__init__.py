"""The extreme vertex of a box of parameters, found exactly."""
