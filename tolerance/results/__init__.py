"""A result with its sections and its verdict, as values and in words."""
