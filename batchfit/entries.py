"""The names of an array's entries, where each must be a column of its own."""


def entry_name(name: str, index: tuple[int, ...]) -> str:
    """The name of one entry, such as "y[0,1]"."""
    return f"{name}[{','.join(map(str, index))}]" if index else name
