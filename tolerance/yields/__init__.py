"""The share of manufactured circuits that pass, and the design that makes it largest."""
