"""Why a test ended, as a number, for libraries that cannot hold text."""

# Data sets store the places, so a new reason goes last.
REASONS = (
    *("precision", "fixed_length", "budget", "small_gain", "classification", "no_items", "max_items", "goal"),
    "cohort",
)


def reason_code(reason: str | None) -> int:
    """The place in `REASONS`; −1 for a test that has not ended. A reason of the user's counts as `goal`."""
    return -1 if reason is None else REASONS.index(reason if reason in REASONS else "goal")
