"""The failure converter for a client that encrypts."""

from temporalio.api.failure.v1 import Failure
from temporalio.converter import DefaultFailureConverterWithEncodedAttributes, PayloadConverter

from stepwell.errors import Refused

OPTIONAL = "stepwell-optional"
"""In a payload's metadata: a client that cannot decrypt this payload must be able to pass over it."""


class FailureConverter(DefaultFailureConverterWithEncodedAttributes):
    """Moves a failure's message to where the codec encrypts it, and marks a refusal's details as optional.

    Without the mark, a client that has no codec would raise an error about the encoding in place of the failure.
    """

    def to_failure(self, exception: BaseException, payload_converter: PayloadConverter, failure: Failure) -> None:
        super().to_failure(exception, payload_converter, failure)
        if isinstance(exception, Refused):
            for payload in failure.application_failure_info.details.payloads[-1:]:
                payload.metadata[OPTIONAL] = b""
