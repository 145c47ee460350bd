from tests.apps.fixtures import database, empty_stage, stage, stepwell_app, world  # noqa: F401
