"""The outer loop: moving nominal values until the worst case is best."""
