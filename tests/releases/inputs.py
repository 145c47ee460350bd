"""The workflow and the arguments with which each recorded id was started."""

from tests.releases.app.ordinary import Choice, Counts, Document, Tagged, Transfer

ORDER = {"total": "19.90", "due": "2030-05-06T07:08:09.000010+02:00", "tags": ["gift", "fragile", "über"]}

INPUTS = {
    "purchase-completed": ("Purchase", ORDER | {"speed": "express"}, True),
    "purchase-refused": ("Purchase", ORDER | {"address": "nowhere"}, False),
    "purchase-invalid": ("Purchase", ORDER | {"total": "plenty"}, False),
    "purchase-waiting": ("Purchase", ORDER, True),
    "purchase-label-unknown": ("Purchase", ORDER, False),
    "quote-archived": ("Quote", "25.00"),
    "quote-completed": ("Quote", "40.00"),
    "quote-refused": ("Quote", "-3.00"),
    "reservation-completed": ("Reservation", 3, False),
    "reservation-answered": ("Reservation", 3, True),
    "reservation-unanswered": ("Reservation", 3, False),
    "booking-completed": ("Booking", "attic", False),
    "booking-waiting": ("Booking", "library", True),
    "subscription-completed": ("Subscription", 1, "finish"),
    "subscription-waiting": ("Subscription", 1, "wait"),
    "subscription-abandoned": ("Subscription", 1, "abandon"),
    "plan-completed": ("Plan", False),
    "plan-between-children": ("Plan", True),
    "weighing-completed": ("Weighing", False),
    "weighing-waiting": ("Weighing", True),
    "report-completed": ("Report", False),
    "report-waiting": ("Report", True),
    "invoicing": ("Invoicing", {"total": "1.10", "due": "2030-01-31"}, "2.50", "2030-02-01"),
}

INPUTS_WITHOUT_PLUGIN = {
    "bytes-in-input": ("BytesInInput", Document("letter", b"\x00\xfe hello")),
    "bytes-in-result": ("BytesInResult",),
    "sets": ("Sets", Tagged({"b", "a", "c"})),
    "unions": ("Unions", Choice("007", Transfer("XX00"))),
    "dicts": ("Dicts", Counts({"z": 26, "y": 25}, {1: "one", 10: "ten"}, {"nested": {"list": [1, "2", None]}})),
}
