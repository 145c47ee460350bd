"""Master keys. They encrypt nothing but the sagas' own keys, so rotating one rewrites no data."""

import base64
import binascii
import hashlib
import os
from pathlib import Path
from typing import Any, Protocol

from stepwell.errors import Outage, SetupError
from stepwell.installation import import_extra
from stepwell.vault.waiting import off_the_loop

KEY_BYTES = 32
_NONCE_BYTES = 12


class Cipher:
    """AES-256-GCM, with a random nonce in front."""

    def __init__(self, key: bytes) -> None:
        self._aes = import_extra("cryptography.hazmat.primitives.ciphers.aead", "encryption", "A master key").AESGCM(
            key
        )

    def encrypt(self, data: bytes, about: bytes) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + bytes(self._aes.encrypt(nonce, data, about))

    def decrypt(self, data: bytes, about: bytes) -> bytes:
        from cryptography.exceptions import InvalidTag

        try:
            return bytes(self._aes.decrypt(data[:_NONCE_BYTES], data[_NONCE_BYTES:], about))
        except InvalidTag:
            raise ValueError("an encrypted value has been altered") from None


class Master(Protocol):
    name: str

    def encrypt(self, data: bytes, about: bytes) -> bytes: ...

    def decrypt(self, data: bytes, about: bytes) -> bytes: ...


class _Local(Cipher):
    def __init__(self, key: bytes) -> None:
        super().__init__(key)
        self.name = f"local:{hashlib.sha256(b'name of ' + key).hexdigest()[:16]}"


class _AwsKms:
    def __init__(self, name: str) -> None:
        boto3 = import_extra("boto3", "kms", "A master key in AWS KMS")
        from botocore.config import Config
        from botocore.exceptions import BotoCoreError

        self.name, self._key = name, name.removeprefix("awskms:")
        region = self._key.split(":")[3] if self._key.startswith("arn:") else os.environ.get("AWS_REGION")
        config = Config(connect_timeout=3, read_timeout=3, retries={"total_max_attempts": 1})
        try:
            self._client = boto3.client("kms", region_name=region, config=config)
        except BotoCoreError as error:
            raise SetupError(f"{name} cannot be used: {error}") from None

    def encrypt(self, data: bytes, about: bytes) -> bytes:
        return bytes(self._call("encrypt", about, Plaintext=data)["CiphertextBlob"])

    def decrypt(self, data: bytes, about: bytes) -> bytes:
        return bytes(self._call("decrypt", about, CiphertextBlob=data)["Plaintext"])

    def _call(self, action: str, about: bytes, **fields: bytes) -> Any:
        from botocore.exceptions import BotoCoreError, ClientError

        call, context = getattr(self._client, action), {"stepwell_key": about.hex()}
        try:
            return off_the_loop(lambda: call(KeyId=self._key, EncryptionContext=context, **fields))
        except ClientError as error:
            passes = error.response["ResponseMetadata"]["HTTPStatusCode"] >= 500 or "Throttling" in str(error)
            raise (Outage if passes else SetupError)(f"{self.name}: {error}") from None
        except BotoCoreError as error:
            raise Outage(f"{self.name}: {error}") from None


def open_master(given: str) -> Master:
    """From the key itself in base64 or hex, `file:PATH`, or `awskms:` and a key's id, alias or ARN."""
    if given.startswith(("awskms:", "arn:")):
        return _AwsKms(f"awskms:{given.removeprefix('awskms:')}")
    if not given.startswith("file:"):
        return _Local(_read_key(given, "A master key"))
    try:
        content = Path(given.removeprefix("file:")).expanduser().read_bytes()
    except OSError as error:
        raise SetupError(f"The master key in {given} cannot be read: {error.strerror}.") from None
    if len(content) == KEY_BYTES:
        return _Local(content)
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return _Local(_read_key(content.decode(encoding, errors="replace"), f"The master key in {given}"))


def _read_key(text: str, what: str) -> bytes:
    text = text.strip().strip("'\"")
    try:
        if len(text) == 2 * KEY_BYTES:
            return bytes.fromhex(text)
        if len(key := base64.b64decode(text.rstrip("=") + "=", b"-_", validate=True)) == KEY_BYTES:
            return key
    except (binascii.Error, ValueError):
        pass
    raise SetupError(f"{what} must be 32 bytes in base64 or hex. Make one with: openssl rand -base64 32")
