"""Master keys. They encrypt nothing but the sagas' own keys, so rotating one rewrites no data."""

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
from stepwell.timing.blocking import off_the_loop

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
    is_alias: bool
    """Whether `name` may have stood for another key before, so that it does not say which key wrapped something."""

    def encrypt(self, data: bytes, about: bytes) -> bytes: ...

    def decrypt(self, data: bytes, about: bytes) -> bytes: ...


class _Local(Cipher):
    is_alias = False

    def __init__(self, key: bytes) -> None:
        super().__init__(key)
        self.name = f"local:{hashlib.sha256(b'name of ' + key).hexdigest()[:16]}"


class _AwsKms:
    def __init__(self, name: str) -> None:
        self.name, self._key = name, name.removeprefix("awskms:")
        self.is_alias = self._key.startswith("alias/") or ":alias/" in self._key
        in_arn = re.match(r"arn:[^:]*:kms:([^:]+):", self._key)
        aws = Aws(f"The master key {name}", extra="kms", region=in_arn[1] if in_arn else None)
        self._client = aws.client("kms", connect_timeout=3, read_timeout=3)

    def encrypt(self, data: bytes, about: bytes) -> bytes:
        encrypt = partial(self._client.encrypt, KeyId=self._key, Plaintext=data, EncryptionContext=_context(about))
        return bytes(self._call(encrypt)["CiphertextBlob"])

    def decrypt(self, data: bytes, about: bytes) -> bytes:
        return bytes(self._call(partial(self._decrypt, data, about))["Plaintext"])

    def _decrypt(self, data: bytes, about: bytes) -> Any:
        from botocore.exceptions import ClientError

        decrypt = partial(self._client.decrypt, CiphertextBlob=data, EncryptionContext=_context(about))
        try:
            # By name first, since a policy may allow only the requests that give the alias.
            return decrypt(KeyId=self._key)
        except ClientError as error:
            if not self.is_alias or _is_outage(error):
                raise
        # The alias may have pointed to another key when this was wrapped. KMS finds that key in the ciphertext.
        return decrypt()

    def _call(self, call: Callable[[], Any]) -> Any:
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            return off_the_loop(call)
        except ClientError as error:
            raise (Outage if _is_outage(error) else SetupError)(f"{self.name}: {error}") from None
        except BotoCoreError as error:
            raise Outage(f"{self.name}: {error}") from None


def _context(about: bytes) -> dict[str, str]:
    return {"stepwell_key": about.hex()}


def _is_outage(error: Any) -> bool:
    return error.response["ResponseMetadata"]["HTTPStatusCode"] >= 500 or "Throttling" in str(error)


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
