"""Running batches of pure tasks."""
