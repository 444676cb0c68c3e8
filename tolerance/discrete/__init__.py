"""Values and tolerances that can be bought."""
