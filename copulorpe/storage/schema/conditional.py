"""Models of one column given the others."""

RECORDS: dict[str, dict[str, str]] = {}
