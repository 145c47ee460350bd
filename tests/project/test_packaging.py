"""Stepwell as others install it."""

import asyncio
import re
import shutil
import signal
import subprocess
import sys
import zipfile

import pytest
import yaml

from stepwell.local.process import free_port
from tests.apps.shop import order, stock
from tests.cli.dev import Dev
from tests.conftest import BIN, ROOT, command, servers_of

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


async def run(*words, cwd=None):
    done = await asyncio.to_thread(subprocess.run, list(map(str, words)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """Only what the Docker image is built from."""
    folder = tmp_path / "source"
    folder.mkdir()
    for name in re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder / name)
    return folder


async def build_wheel(source):
    await run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", cwd=source)
    [wheel] = (source / "dist").iterdir()
    return wheel


async def install(folder, requirement):
    await run(sys.executable, "-m", "venv", folder)
    await run(folder / "bin" / "pip", "install", "--quiet", "-c", ROOT / "constraints.txt", requirement)
    return folder / "bin"


async def test_the_wheel_adds_one_top_level_name_with_the_shop_inside(source):
    names = zipfile.ZipFile(await build_wheel(source)).namelist()

    assert {name.partition("/")[0] for name in names if ".dist-info/" not in name} == {"stepwell"}
    assert {"stepwell/py.typed", "stepwell/starter/workflows/order.py", "stepwell/web/templates/style.css"} <= set(
        names
    )


@pytest.mark.slow
async def test_the_project_that_init_makes_passes_its_test(tmp_path):
    assert (await command("stepwell", "init", tmp_path / "My Shop")).returncode == 0

    assert " passed" in await run(sys.executable, "-m", "pytest", "-k", "shipped", cwd=tmp_path / "My Shop")


@pytest.mark.soak
@pytest.mark.parametrize("origin", ["wheel", "git"])
async def test_a_clean_install_runs_an_order_and_makes_a_working_project(source, tmp_path, background, origin):
    if origin == "git":
        await run("git", "init", "--quiet", cwd=source)
        await run("git", "add", ".", cwd=source)
        await run("git", "-c", "user.name=t", "-c", "user.email=t@example.com", "commit", "-m", "all", cwd=source)
    url = f"git+file://localhost{source}" if origin == "git" else (await build_wheel(source)).as_uri()
    programs = await install(tmp_path / "environment", f"stepwell[local] @ {url}")
    dev = Dev(background, programs / "stepwell", tmp_path)
    await dev.start()
    await dev.type(dev.printed("start"))
    await dev.reaches({"order-4": "completed"})
    await dev.stop(signal.SIGINT)
    shutil.rmtree((tmp_path / ".stepwell" / "postgres").resolve())

    await run(programs / "stepwell", "init", tmp_path / "mine")
    theirs = await install(tmp_path / "mine" / ".venv", tmp_path / "mine")
    assert "2 passed" in await run(theirs / "pytest", cwd=tmp_path / "mine")


@pytest.mark.soak
async def test_the_images_plain_install_takes_orders_and_names_the_extra_for_dev(
    source, tmp_path, stepwell_client, background
):
    [extras] = re.findall(r"^ARG EXTRAS=(.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    programs = await install(tmp_path / "environment", f"{source}[{extras}]")
    servers, port = servers_of(stepwell_client), str(free_port())
    stock(stepwell_client.database)
    worker = COMPOSE["worker"]
    background(programs / "stepwell", *worker["command"], cwd=tmp_path, STEPWELL_STATUS_ADDRESS=port, **servers)

    assert (await stepwell_client.run("OrderWorkflow", order()))["status"] == "completed"
    assert (await command(programs / "stepwell", *COMPOSE["migrate"]["command"], cwd=tmp_path, **servers)).stderr == ""
    _, program, *words = [word.replace("9464", port) for word in worker["healthcheck"]["test"]]
    assert (await command(programs / program, *words, no_proxy="*")).returncode == 0
    [line] = (await command(programs / "stepwell", "dev", cwd=tmp_path)).stderr.splitlines()
    assert f"pip install 'stepwell[local] @ {source.as_uri()}'" in line


def test_the_compose_file_pins_its_images_checks_health_and_stays_on_loopback():
    dockerfile = (ROOT / "Dockerfile").read_text()
    images = [service["image"] for service in COMPOSE.values() if "image" in service]
    assert all(
        re.search(r":\d+\.\d+", image) for image in images + re.findall(r"^FROM (\S+)", dockerfile, re.MULTILINE)
    )
    assert re.search(r"^USER [1-9]", dockerfile, re.MULTILINE)
    assert not {"ports", "container_name"} & COMPOSE["worker"].keys()
    for service in COMPOSE.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert ("healthcheck" in service) == ("restart" in service)
        assert all((ROOT / v.partition(":")[0]).is_file() for v in service.get("volumes", []) if v.startswith("./"))
        for name, wanted in service.get("depends_on", {}).items():
            assert (wanted["condition"] == "service_healthy") == ("healthcheck" in COMPOSE[name])


async def test_the_compose_files_namespace_script_works_on_a_real_server(stepwell_temporal):
    path = f"{BIN}:/usr/bin:/bin"
    done = await command(
        "/bin/sh", ROOT / "docker" / "temporal-namespace.sh", TEMPORAL_ADDRESS=stepwell_temporal, PATH=path
    )

    assert done.returncode == 0, done.stderr
