"""The model file's schema: every record, and what each of its fields means.

These names are the format. Classes register under them with `stored`, and may be renamed freely.
A change to a released record needs a new `FORMAT_VERSION` and a step in `migration.py`.
"""

from copulorpe.storage.schema import columns, conditional, copulas, joint, marginals, response, starts

FORMAT = "copulorpe model"
FORMAT_VERSION = 3

RECORDS: dict[str, dict[str, str]] = {
    **columns.RECORDS,
    **starts.RECORDS,
    **marginals.RECORDS,
    **copulas.RECORDS,
    **joint.RECORDS,
    **conditional.RECORDS,
    **response.RECORDS,
}
