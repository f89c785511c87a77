"""What the doubles of a column stand for."""

RECORDS: dict[str, dict[str, str]] = {
    "coding": {
        "kind": "One of number, continuous, decimal, integer, time, ordered and category.",
        "dtype": "The dtype of the values or labels, as pandas spells it, or date, or text.",
        "labels": "The label that each whole number from 0 up stands for.",
        "categories": "The categories of a categorical dtype in its own order, or null.",
        "ordered": "Whether that dtype is ordered.",
        "zone": "The time zone, or empty text.",
        "wall_clock": "Whether the seconds since 1970 are counted on the zone's clocks, and not in UTC.",
        "calendar": "The dates on which the times fall, or null if the codes are the seconds themselves.",
        "markers": "Far times that are off the others' steps, each in ISO text and with its code.",
        "text_form": "For times in ISO text, one of them with zeros for its digits. Else empty text.",
        "is_identifier": "Whether the labels were nearly all different.",
    },
    "calendar": {
        "weekdays": "The days of each week, with 0 for Monday. None are listed for days of the month.",
        "days_of_month": "The days of each month, with 31 for the last. None are listed for days of the week.",
        "working": "Whether such a day, if it falls on a weekend, gives way to the month's nearest working day.",
        "time_of_day": "The seconds after midnight.",
    },
}
