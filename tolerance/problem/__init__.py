"""The immutable data types that describe a tolerance problem. Nothing here touches a file."""
