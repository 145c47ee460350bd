"""Master keys. They encrypt only the sagas' own keys, so rotating a master key rewrites no data."""

import base64
import binascii
import hashlib
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from stepwell.errors import Outage, SetupError, import_extra
from stepwell.payloads.aws import Aws
from stepwell.timing.blocking import run_blocking

KEY_BYTES = 32
_NONCE_BYTES = 12


class Cipher:
    """AES-256-GCM. A ciphertext begins with its random nonce."""

    def __init__(self, key: bytes) -> None:
        aead = import_extra("cryptography.hazmat.primitives.ciphers.aead", "encryption", "A master key")
        self._aes = aead.AESGCM(key)

    def encrypt(self, data: bytes, associated_data: bytes) -> bytes:
        """Encrypt `data`. The same `associated_data` is needed to decrypt it."""
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + bytes(self._aes.encrypt(nonce, data, associated_data))

    def decrypt(self, data: bytes, associated_data: bytes) -> bytes:
        """Decrypt `data`. Raise `ValueError` if it fails authentication."""
        from cryptography.exceptions import InvalidTag

        try:
            return bytes(self._aes.decrypt(data[:_NONCE_BYTES], data[_NONCE_BYTES:], associated_data))
        except InvalidTag:
            raise ValueError("an encrypted value has been altered") from None


class MasterKey(Protocol):
    """A key that wraps and unwraps the sagas' keys. Its `name` is stored with each key that it wraps."""

    name: str
    is_alias: bool
    """Whether `name` is a KMS alias, which may have pointed to another key when something was wrapped."""

    def encrypt(self, data: bytes, associated_data: bytes) -> bytes:
        """Wrap a saga's key."""

    def decrypt(self, data: bytes, associated_data: bytes) -> bytes:
        """Unwrap a saga's key."""


class _LocalMasterKey(Cipher):
    is_alias = False

    def __init__(self, key: bytes) -> None:
        super().__init__(key)
        self.name = f"local:{hashlib.sha256(b'name of ' + key).hexdigest()[:16]}"


class _KmsMasterKey:
    def __init__(self, name: str) -> None:
        self.name, self._key = name, name.removeprefix("awskms:")
        self.is_alias = self._key.startswith("alias/") or ":alias/" in self._key
        in_arn = re.match(r"arn:[^:]*:kms:([^:]+):", self._key)
        aws = Aws(f"The master key {name}", extra="kms", region=in_arn[1] if in_arn else None)
        self._client = aws.client("kms", connect_timeout=3, read_timeout=3)

    def encrypt(self, data: bytes, associated_data: bytes) -> bytes:
        encrypt = partial(
            self._client.encrypt,
            KeyId=self._key,
            Plaintext=data,
            EncryptionContext=_encryption_context(associated_data),
        )
        return bytes(self._call(encrypt)["CiphertextBlob"])

    def decrypt(self, data: bytes, associated_data: bytes) -> bytes:
        return bytes(self._call(partial(self._decrypt, data, associated_data))["Plaintext"])

    def _decrypt(self, data: bytes, associated_data: bytes) -> Any:
        from botocore.exceptions import ClientError

        decrypt = partial(
            self._client.decrypt, CiphertextBlob=data, EncryptionContext=_encryption_context(associated_data)
        )
        try:
            # Try by name first, since a policy may allow only the requests that give the alias.
            return decrypt(KeyId=self._key)
        except ClientError as error:
            if not self.is_alias or _is_outage(error):
                raise
        # The alias may have pointed to another key when this was wrapped. KMS finds that key in the ciphertext.
        return decrypt()

    def _call(self, call: Callable[[], Any]) -> Any:
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            return run_blocking(call)
        except ClientError as error:
            raise (Outage if _is_outage(error) else SetupError)(f"{self.name}: {error}") from None
        except BotoCoreError as error:
            raise Outage(f"{self.name}: {error}") from None


def _encryption_context(associated_data: bytes) -> dict[str, str]:
    return {"stepwell_key": associated_data.hex()}


def _is_outage(error: Any) -> bool:
    return error.response["ResponseMetadata"]["HTTPStatusCode"] >= 500 or "Throttling" in str(error)


def open_master(setting: str) -> MasterKey:
    """Return the master key for a setting, or raise `SetupError` if it cannot be used.

    The setting is the key itself in base64 or hex, `file:PATH`, or `awskms:` and a key's id, alias or ARN.
    """
    if setting.startswith(("awskms:", "arn:")):
        return _KmsMasterKey(f"awskms:{setting.removeprefix('awskms:')}")
    if not setting.startswith("file:"):
        return _LocalMasterKey(_parse_key(setting, "A master key"))
    try:
        content = Path(setting.removeprefix("file:")).expanduser().read_bytes()
    except OSError as error:
        raise SetupError(f"The master key in {setting} cannot be read: {error.strerror}.") from None
    if len(content) == KEY_BYTES:
        return _LocalMasterKey(content)
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return _LocalMasterKey(_parse_key(content.decode(encoding, errors="replace"), f"The master key in {setting}"))


def _parse_key(text: str, what: str) -> bytes:
    text = text.strip().strip("'\"")
    try:
        if len(text) == 2 * KEY_BYTES:
            return bytes.fromhex(text)
        if len(key := base64.b64decode(text.rstrip("=") + "=", b"-_", validate=True)) == KEY_BYTES:
            return key
    except (binascii.Error, ValueError):
        pass
    raise SetupError(f"{what} must be 32 bytes in base64 or hex. Make one with: openssl rand -base64 32")
