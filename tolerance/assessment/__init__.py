"""Reading the margins, the limiting cases and the sections of a result off a finished search."""
