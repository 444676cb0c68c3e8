"""What is known of each part: its type, its row of the BOM, and where each figure came from."""
