"""moto's server, made to refuse what AWS's API reference says that KMS and SQS refuse. Run it as a script."""

import re

import moto.server
from moto.core.exceptions import JsonRESTError
from moto.kms.models import KmsBackend
from moto.sqs.exceptions import BatchRequestTooLong
from moto.sqs.models import Queue, SQSBackend

SQS_BYTES = 1_048_576
NOT_IN_SQS = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")

moto_decrypt, moto_send_batch = KmsBackend.decrypt, SQSBackend.send_message_batch


def decrypt(self, ciphertext_blob, encryption_context, key_id=None):
    """Some versions of moto ignore `key_id`, and others answer with the wrong error."""
    plaintext, arn = moto_decrypt(self, ciphertext_blob, encryption_context)
    if key_id and not arn.endswith(self.any_id_to_key_id(key_id)):
        raise JsonRESTError("IncorrectKeyException", "The key in the request did not encrypt this ciphertext.")
    return plaintext, arn


def send_message_batch(self, queue_name, entries):
    """moto counts characters and not bytes, and takes any character."""
    if (size := sum(len(entry["MessageBody"].encode()) for entry in entries.values())) > SQS_BYTES:
        raise BatchRequestTooLong(size)
    valid = {name: entry for name, entry in entries.items() if not NOT_IN_SQS.search(entry["MessageBody"])}
    sent, failed = moto_send_batch(self, queue_name, valid)
    invalid = {"SenderFault": True, "Code": "InvalidMessageContents", "Message": "A character is not allowed."}
    return sent, failed + [{"Id": entry["Id"], **invalid} for name, entry in entries.items() if name not in valid]


if __name__ == "__main__":
    KmsBackend.decrypt, SQSBackend.send_message_batch = decrypt, send_message_batch
    # moto recounts the whole queue for these statistics several times for each message, and nothing here reads them.
    for kind in ("", "_delayed", "_not_visible"):
        setattr(Queue, f"approximate_number_of_messages{kind}", 0)
    moto.server.main()
