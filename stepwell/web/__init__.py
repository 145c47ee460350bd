"""`stepwell serve`: the approvals page, its API, and the codec for Temporal's tools."""
