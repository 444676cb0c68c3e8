"""The worst-case search for a model of which every outcome costs a call.

One call gives the outcome's errors at all frequencies, which this package calls a sweep.
"""
