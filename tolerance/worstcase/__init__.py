"""The search for the worst outcomes and frequencies at one nominal point."""
