"""AWS settings. S3, KMS and SQS all get their credentials, region and endpoint from boto3 through this module."""

import os
from typing import Any

from stepwell.errors import SetupError, import_extra


class Aws:
    """A boto3 session for one feature.

    Errors name `feature`, and name `extra` as what to install if boto3 is missing.
    """

    def __init__(self, feature: str, *, extra: str, region: str | None = None) -> None:
        boto3 = import_extra("boto3", extra, feature)
        from botocore.exceptions import BotoCoreError

        self._feature = feature
        try:
            # boto3 itself reads only AWS_DEFAULT_REGION, where AWS's other tools prefer AWS_REGION.
            self.session = boto3.Session(region_name=region or os.environ.get("AWS_REGION") or None)
        except BotoCoreError as error:
            raise self._unusable(error) from None

    def client(self, service: str, *, endpoint: str | None = None, **options: Any) -> Any:
        """Return a boto3 client that never retries, since its callers do. `options` go to botocore's `Config`."""
        from botocore.config import Config
        from botocore.exceptions import BotoCoreError, ClientError

        config = Config(retries={"total_max_attempts": 1}, **options)
        try:
            return self.session.client(service, endpoint_url=endpoint, config=config)
        except (BotoCoreError, ClientError, ValueError) as error:
            raise self._unusable(error) from None

    def custom_endpoint(self, service: str) -> str | None:
        """Return the endpoint that a variable or the profile sets in place of AWS's own, or `None`."""
        from botocore import UNSIGNED

        # The clients are unsigned, so that no credentials are looked up.
        configured = self.client(service, signature_version=UNSIGNED)
        standard = self.client(service, signature_version=UNSIGNED, ignore_configured_endpoint_urls=True)
        return None if configured.meta.endpoint_url == standard.meta.endpoint_url else str(configured.meta.endpoint_url)

    def _unusable(self, error: Exception) -> SetupError:
        return SetupError(f"{self._feature} cannot be used with these AWS settings: {error}")
