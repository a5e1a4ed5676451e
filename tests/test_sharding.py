"""Several devices and several processes. The device count is fixed when JAX starts."""

import os
import pathlib
import socket
import subprocess
import sys

import pytest


def launch(*arguments):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    return subprocess.Popen(
        [sys.executable, "-W", "error", "-m", "tests.devices", *arguments],
        cwd=pathlib.Path(__file__).parent.parent,
        env=environment | {"JAX_PLATFORMS": "cpu"},
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=300)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
@pytest.mark.parametrize("check", ["batch", "one_large_problem", "shared_points"])
@pytest.mark.thorough
def test_four_devices(check, axes):
    finish(launch(check, axes))


@pytest.mark.thorough
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    finish(*(launch("two_processes", port, rank) for rank in "01"))
