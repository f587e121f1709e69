"""Sizes beyond which a request is refused before anything is allocated."""

from spqr.errors import InputError

_LIMITS = {
    "category levels": 10_000,
    "encoded columns": 100_000,
    "encoded values": 2_000_000_000,
    "network weights": 500_000_000,
    "result values": 1_000_000_000,
}


def limit_on(what: str) -> int:
    return _LIMITS[what]


def check_limit(what: str, size: int, cure: str) -> None:
    """Refuse `size` of `what` if that is over the limit, and say what to do instead."""
    if size > _LIMITS[what]:
        raise InputError(f"{size:,} {what} are over the limit of {_LIMITS[what]:,}. {cure}")
