"""Reading a bill of materials (BOM), as design tools and people write one."""
