"""Locations of files, given as a path or as a URI."""


def join_path_or_uri(location: str, name: str) -> str:
    """Join a folder's path or URI with the file name `name`. A URI's ?query stays at the end."""
    place, mark, query = location.partition("?") if "://" in location else (location, "", "")
    return f"{place.rstrip('/')}/{name}{mark}{query}"
