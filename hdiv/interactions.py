"""An interaction is named by its factors as they were written, so `a:b` and `b:a` are one coefficient."""

from collections.abc import Collection


def factors(name: str) -> tuple[str, ...]:
    """In sorted order. A colon within a call or a level, as in `C(time)[T.10:30]`, does not end a factor."""
    found, *pieces = name.split(":")
    whole = []
    for piece in pieces:
        is_closed = found.endswith("]") or sum(map(found.count, "([")) <= sum(map(found.count, ")]"))
        if is_closed:
            whole.append(found)
        found = piece if is_closed else f"{found}:{piece}"
    return tuple(sorted([*whole, found]))


def reordered(name: str, known: Collection[str]) -> str:
    """The one known name with the same factors. If `name` is itself known, or there is no such one, it is `name`."""
    if name in known or ":" not in name:
        return name
    wanted = factors(name)
    alike = {other for other in known if len(other) == len(name) and factors(other) == wanted}
    return alike.pop() if len(alike) == 1 else name
