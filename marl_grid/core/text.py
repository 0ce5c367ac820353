"""Text for people to read."""


def printable(text: str) -> str:
    """The text without what a terminal or a YAML parser would obey."""
    return "".join(char if char.isprintable() else " " for char in text)


def counted(count: int, thing: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"
