"""The real programs that meet the service, each on loopback: a broker, a proxy and a browser."""

import asyncio
import os
import shutil
import socket
import subprocess
import time
from contextlib import asynccontextmanager, contextmanager, suppress

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from playwright.async_api import async_playwright, expect

USER, PASSWORD = "gate way", "p@ss/word"
PATIENCE_S = 60
expect.set_options(timeout=1000 * PATIENCE_S)


def found(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    return path or pytest.skip(f"needs {name}")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as door:
        return door.getsockname()[1]


async def eventually(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not (value := condition()):
            await asyncio.sleep(0.02)
    return value


@contextmanager
def _listening(port, *command):
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            while True:
                assert process.poll() is None, process.stderr.read()
                with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.01)
            yield process
        finally:
            process.kill()


def mosquitto(folder, port, is_secure=False):
    """A secure one takes TLS, with ``folder / "broker.pem"`` for 127.0.0.1, and the ``USER`` alone."""
    lines = [f"listener {port} 127.0.0.1", "log_type error", "max_queued_messages 0", "user root"]
    if is_secure:
        key, certificate, users = (folder / name for name in ("broker.key", "broker.pem", "users"))
        request = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=broker"
        flags = "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate
        if not certificate.exists():
            subprocess.run([found("openssl"), *request.split(), *flags], check=True, capture_output=True)
        subprocess.run([found("mosquitto_passwd"), "-b", "-c", users, USER, PASSWORD], check=True)
        lines += [f"keyfile {key}", f"certfile {certificate}", f"password_file {users}"]
    else:
        lines += ["allow_anonymous true"]
    (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
    return _listening(port, found("mosquitto"), "-c", folder / "mosquitto.conf")


@asynccontextmanager
async def gateway(port, certificate=None):
    """A client of the broker, and the list of the positions that it has heard, each as its topic and its payload."""
    client, heard, answers = Client(CallbackAPIVersion.VERSION2), [], []
    if certificate:
        client.tls_set(str(certificate))
        client.username_pw_set(USER, PASSWORD)
    client.on_message = lambda _client, _data, message: heard.append((message.topic, message.payload))
    client.on_subscribe = lambda *answer: answers.append(answer)
    client.connect("127.0.0.1", port)
    client.subscribe("semikhorn/positions/+")
    client.loop_start()
    try:
        await eventually(lambda: answers)
        yield client, heard
    finally:
        client.disconnect()
        client.loop_stop()


def nginx(folder, port, location):
    """With this one location block, and otherwise its defaults."""
    paths = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; error_log {folder}/errors; user root; events {{}}"
        f"http {{ access_log off; {paths} server {{ listen 127.0.0.1:{port}; {location} }} }}"
    )
    return _listening(port, found("nginx"), "-c", folder / "nginx.conf")


@asynccontextmanager
async def browser_page(**options):
    """A page of Chromium that can reach nothing but loopback. No script of it may fail."""
    flags = ["--disable-gpu", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    path, errors = found("chromium"), []
    async with async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=path, args=flags, chromium_sandbox=os.geteuid() != 0)
        page = await browser.new_page(**options)
        page.on("pageerror", errors.append)
        try:
            yield page
        finally:
            await browser.close()
            assert not errors
