"""Models that run the user's function or simulator, where each evaluation is expensive."""
