"""AWS's keys and credentials. S3 is a real SeaweedFS, and KMS and SQS are stand-ins."""

import json
import os
import re
import sys
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import boto3
import pytest

from stepwell import Operations, SetupError
from stepwell.errors import Outage
from stepwell.payloads.master_keys import open_master
from stepwell.payloads.object_storage import ObjectStorage
from stepwell.payloads.packing import Vault, WrappedKey
from stepwell.relay import Message
from stepwell.relay.brokers import Address, open_sink
from tests.apps.configured import stepwell
from tests.faults import brokers
from tests.faults.http import http_server

ACCESS_KEY, SECRET_KEY = "SHOPKEY", "only-for-tests"
KEYS = f"aws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}\n"


@pytest.fixture(autouse=True)
def aws_folder(monkeypatch, tmp_path):
    """Hide the developer's own AWS settings, and keep clients away from an instance's metadata service."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    with http_server(lambda *_: (404,)) as port:
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        monkeypatch.setenv("AWS_METADATA_ENDPOINT", f"http://127.0.0.1:{port}")  # obstore ignores the other
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
        monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
        monkeypatch.setenv("AWS_PROFILE", "shop")
        (tmp_path / "config").write_text("[profile shop]\nregion = eu-west-1\n")
        (tmp_path / "credentials").write_text(f"[default]\n{KEYS.replace('SHOP', 'OTHER')}[shop]\n{KEYS}")
        yield tmp_path


@pytest.fixture(scope="module")
def s3_server(tmp_path_factory):
    if not brokers.SEAWEEDFS:
        pytest.skip("SeaweedFS is not installed")
    with brokers.s3(tmp_path_factory.mktemp("s3"), ACCESS_KEY, SECRET_KEY) as url:
        yield url


@pytest.fixture
def s3(s3_server, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server)
    monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
    monkeypatch.setenv("STEPWELL_STORAGE", f"s3://shop/{uuid4()}")
    return os.environ["STEPWELL_STORAGE"]


@pytest.fixture(scope="module")
def moto_port(tmp_path_factory):
    with brokers.moto(tmp_path_factory.mktemp("moto")) as port:
        yield port


class Alias:
    def __init__(self):
        self.kms, self.name = boto3.Session().client("kms"), f"alias/{uuid4()}"
        self.key = self.kms.create_key()["KeyMetadata"]["Arn"]
        self.kms.create_alias(AliasName=self.name, TargetKeyId=self.key)

    def repoint(self):
        """Point the alias to a new key, and return the key that it pointed to before."""
        old, self.key = self.key, self.kms.create_key()["KeyMetadata"]["Arn"]
        self.kms.update_alias(AliasName=self.name, TargetKeyId=self.key)
        return old


@pytest.fixture
def alias(moto_port, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{moto_port}")
    alias = Alias()
    monkeypatch.setenv("STEPWELL_MASTER_KEYS", f"awskms:{alias.name}")
    return alias


@pytest.mark.parametrize("prefix", ["awskms:", "awskms:arn:aws:kms:eu-west-1:123456789012:"], ids=["name", "arn"])
@pytest.mark.server
def test_keys_open_after_their_alias_is_repointed_and_so_do_those_of_format_1(alias, prefix):
    master, key_id = prefix + alias.name, uuid4()
    context = {"stepwell_key": key_id.hex}
    wrapped = alias.kms.encrypt(KeyId=alias.name, Plaintext=os.urandom(32), EncryptionContext=context)
    keys = [WrappedKey(key_id, master, wrapped["CiphertextBlob"]), Vault([master]).new_key()]
    values = [Vault([master]).pack(b"private", key) for key in keys]

    old = alias.repoint()

    def opened():
        return [Vault([master]).unpack(value, {key.id: key for key in keys}.get) for value in values]

    assert opened() == [b"private"] * 2
    assert keys[1].master == master  # by which a worker of format 1 finds its master key
    alias.kms.disable_key(KeyId=old)
    with pytest.raises(SetupError, match="DisabledException"):
        opened()


@pytest.mark.server
def test_a_master_key_that_is_not_an_alias_opens_only_what_it_wrapped(alias):
    wrapped = open_master(alias.repoint()).encrypt(b"secret", b"about")

    with pytest.raises(SetupError, match="IncorrectKeyException"):
        open_master(alias.key).decrypt(wrapped, b"about")


@pytest.mark.slow
@pytest.mark.server
async def test_a_saga_is_read_after_its_alias_is_repointed(alias, stage):
    await stage.run("Private", "a secret")
    alias.repoint()

    shown = await stepwell(stage, "show", "test", "--json")

    assert (shown.stderr, "a secret" in shown.stdout) == ("", True)


@pytest.mark.parametrize("variable", ["AWS_PROFILE", "AWS_REGION"])
@pytest.mark.server
async def test_s3_kms_and_sqs_sign_with_the_same_credentials_and_region(monkeypatch, variable):
    scopes = set()

    def record(_body, headers):
        authorization = {name.lower(): value for name, value in headers.items()}["authorization"]
        scopes.add(re.search(r"Credential=(\w+)/\d+/([\w-]+)/(\w+)/", authorization).groups())
        return 200, {}, json.dumps({"CiphertextBlob": "AAAA", "Successful": [{"Id": "a"}]}).encode()

    region = "eu-west-1"
    if variable == "AWS_REGION":
        monkeypatch.setenv("AWS_REGION", region := "ap-south-1")
    with http_server(record) as port:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
        open_master("awskms:alias/shop").encrypt(b"secret", b"about")
        await open_sink(Address(f"sqs+http://127.0.0.1:{port}/1/q.fifo"), None).send(
            [Message("a", "/test", "Test.v1", "k", None, "x")]
        )
        ObjectStorage("s3://shop").get("a")

    assert scopes == {(ACCESS_KEY, region, service) for service in ("s3", "kms", "sqs")}


@pytest.mark.slow
@pytest.mark.server
async def test_a_real_s3_holds_payloads_and_archives_under_a_profile(s3, stage):
    operations = Operations(stage.client)
    assert await stage.run("Large", 400_000) == 400_000
    history = await operations.story("test")

    assert await operations.prune(timedelta(0)) == 1
    assert (await operations.story("test"), (await operations.audit("test")).problem) == (history, None)
    assert await operations.restore("test")


@pytest.mark.server
def test_a_real_s3_takes_an_object_in_parts_and_says_what_is_missing_or_refused(s3, aws_folder, monkeypatch):
    objects, data = ObjectStorage(s3), os.urandom(12_000_000)
    objects.put("a/b", data)
    assert objects.get("a/b") == data
    objects.delete("a/b")
    with pytest.raises(SetupError, match="has no a/b"):
        objects.get("a/b")

    (aws_folder / "credentials").write_text(f"[shop]\n{KEYS.replace(SECRET_KEY, 'wrong')}")
    with pytest.raises(SetupError, match="refuses a/b"):
        ObjectStorage(s3).put("a/b", b"x")

    monkeypatch.setenv("AWS_ACCESS_KEY_ID", ACCESS_KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
    ObjectStorage(s3).put("a/b", b"the environment comes first")
    monkeypatch.setenv("AWS_PROFILE", "typo")
    with pytest.raises(SetupError, match=r"profile \(typo\) could not be found"):
        ObjectStorage(s3)


@pytest.mark.server
def test_s3_renews_credentials_that_expire_and_waits_out_a_source_that_fails(s3, aws_folder):
    answer = aws_folder / "answer"
    program = f"{sys.executable} -S -c \"print(open('{answer}').read())\""
    (aws_folder / "credentials").unlink()
    (aws_folder / "config").write_text(f"[profile shop]\ncredential_process = {program}\n")

    def issue(secret):
        expiry = (datetime.now(UTC) + timedelta(minutes=5)).isoformat()  # so soon that boto3 renews them at once
        answer.write_text(
            json.dumps({"Version": 1, "AccessKeyId": ACCESS_KEY, "SecretAccessKey": secret, "Expiration": expiry})
        )

    objects = ObjectStorage(s3)
    with pytest.raises(Outage, match="retrieving credentials"):
        objects.put("a", b"x")
    issue("revoked")
    with pytest.raises(SetupError, match="refuses a"):
        objects.put("a", b"x")
    issue(SECRET_KEY)
    objects.put("a", b"x")

    assert objects.get("a") == b"x"


@pytest.mark.server
def test_s3_takes_its_endpoint_from_the_profile(s3_server, aws_folder):
    (aws_folder / "config").write_text(f"[profile shop]\nendpoint_url = {s3_server}\n")
    objects = ObjectStorage("s3://shop")
    assert objects._store.config["endpoint"] == s3_server  # first, or a failure would send a request to AWS

    objects.put("a", b"x")

    assert objects.get("a") == b"x"


@pytest.mark.slow
@pytest.mark.server
async def test_after_rotate_the_key_that_an_alias_pointed_to_can_go(alias, stage):
    await stage.run("Private", "a secret")
    old = alias.repoint()

    rotated = await stepwell(stage, "rotate")
    alias.kms.disable_key(KeyId=old)

    shown = await stepwell(stage, "show", "test", "--json")
    assert (rotated.returncode, shown.stderr, "a secret" in shown.stdout) == (0, "", True)
