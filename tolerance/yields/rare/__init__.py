"""Rare failures: where they lie, how often they happen, and the designs that make them rarer.

`search.py` finds the likeliest failing boards, `mixture.py` draws boards around them, and
`sampler.py` weighs those that fail. All three work in the standard space of `BoardDistribution`.
"""
