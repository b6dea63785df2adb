"""How large a table may be."""

MAX_BYTES = 1 << 30
MAX_COLUMNS = 25_000
MAX_CELLS = 100_000_000


def check_bytes(size: int, limit: int, source: str) -> None:
    if size > limit:
        raise ValueError(
            f"{source} holds {size / 2**20:,.0f} MiB; the limit for this kind of file is {limit >> 20:,} MiB"
        )
