"""Runs away from the terminal: jobs on a Ray cluster, and studies of many runs."""
