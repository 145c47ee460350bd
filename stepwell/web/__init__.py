"""The web app behind `stepwell serve`: the approvals page, its API, and a codec server for Temporal's tools."""
