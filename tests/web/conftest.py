from tests.apps.configured import configured, settings, stepwell_app  # noqa: F401
from tests.apps.fixtures import database, empty_stage, stage, world  # noqa: F401
