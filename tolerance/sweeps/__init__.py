"""The nominal design over frequency, and what it is sensitive to."""
