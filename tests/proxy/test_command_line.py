"""The `sendonce` command, as a real process."""

import os
import subprocess
import sys
import tomllib
from importlib.metadata import version

import pytest

from sendonce.cache.errors import CacheError
from sendonce.proxy.cli import main, run
from sendonce.proxy.errors import LinkError, StartError


@pytest.fixture
def sendonce(tmp_path):
    inherited = {name: text for name, text in os.environ.items() if "SENDONCE" not in name}

    def call(*arguments, **environ):
        return subprocess.run(
            [sys.executable, "-m", "sendonce.proxy", *arguments],
            cwd=tmp_path,
            env=inherited | environ,
            capture_output=True,
            text=True,
            timeout=60,
        )

    return call


def test_version(sendonce):
    assert sendonce("--version").stdout == f"sendonce {version('sendonce')}\n"


def test_help_lists_every_command_with_examples(sendonce):
    text = sendonce("--help").stdout
    for command in ("demo", "keygen", "serve", "connect", "status", "warm", "cache"):
        assert f"\n  {command} " in text
    assert "...\n" not in text.partition("Commands:")[2], "a summary is cut short"
    assert "sendonce keygen site.pem" in text
    assert "sendonce serve --key" in sendonce("serve", "--help").stdout


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("serv", "Did you mean 'serve'?"),
        ("serve --alow a:1", "--allow"),
        ("serve --key", "requires an argument"),
        ("serve --key k redis://:hunter2@cache", "extra argument"),
        ("serve --key k --cache-size lots", "--cache-size: 'lots' is not a size"),
        ("serve --config missing.toml", "missing.toml"),
        ("serve --key missing.pem --check", "missing.pem"),
        ("serve --cert c --cert-key k --ca a --allow-peer Lyon --allow-peer lyon", "same cert"),
    ],
)
def test_bad_settings_give_one_line_and_status_2(sendonce, arguments, says):
    result = sendonce(*arguments.split())
    (line,) = result.stderr.splitlines()
    assert (result.returncode, result.stdout) == (2, "")
    assert says in line and "hunter2" not in line


@pytest.mark.parametrize("kind", [StartError, LinkError, CacheError, OSError])
def test_other_failures_give_one_line_and_status_1(monkeypatch, capfd, kind):
    def fail(*_):
        raise kind("it\nbroke")

    monkeypatch.setattr(run, "load", fail)
    with pytest.raises(SystemExit) as stop:
        main.main(["serve"])
    assert (stop.value.code, capfd.readouterr().err) == (1, "sendonce: it\\nbroke\n")


def test_check_prints_the_settings_from_every_source(sendonce, tmp_path):
    sendonce("keygen", "site.pem")
    (tmp_path / "site.toml").write_text('dial = "hq.test"\nkey = "site.pem"\nopen-proxy = true')
    flags = ["--check", "--forward", "8080=files.test:80,name=web"]
    result = sendonce("connect", *flags, SENDONCE_CONFIG="site.toml", SENDONCE_LINKS="2")
    assert (result.returncode, result.stderr) == (0, "")
    shown = tomllib.loads(result.stdout)
    assert (shown["dial"], shown["links"]) == (["wss://hq.test:7443/"], 2)
    assert shown["open-proxy"] is True
    assert shown["forward"]["web"]["listen"] == "127.0.0.1:8080"


@pytest.mark.parametrize(
    ("words", "offer"),
    [("serve --bw", "plain,--bwlimit"), ("serve --log-format j", "plain,json")],
)
def test_completion(sendonce, words, offer):
    asked = {"COMP_WORDS": f"sendonce {words}", "COMP_CWORD": str(len(words.split()))}
    assert sendonce(_SENDONCE_COMPLETE="bash_complete", **asked).stdout.split() == [offer]


def test_reading_settings_imports_no_heavy_library(sendonce):
    imports = sendonce("serve", "--help", PYTHONPROFILEIMPORTTIME="1").stderr
    loaded = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "click" in loaded and not loaded & {"rich", "aiohttp", "redis", "cryptography"}


def test_a_name_beyond_the_locale_is_printed_escaped(sendonce, tmp_path):
    sendonce("keygen", "site.pem")
    (tmp_path / "site.toml").write_bytes('key = "site.pem"\nname = "東京"'.encode())
    result = sendonce("serve", "--config", "site.toml", "--check", PYTHONIOENCODING="cp1252")
    assert result.returncode == 0 and tomllib.loads(result.stdout)["name"] == "東京"
