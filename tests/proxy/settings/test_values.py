"""Single values and text files, in the spellings that people use."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sendonce.proxy.errors import SettingsError
from sendonce.proxy.settings import units
from sendonce.proxy.settings.addresses import parse_listener, parse_peer_address, parse_proxy_url
from sendonce.proxy.settings.text import MAX_FILE_SIZE, read_secret, read_text


@pytest.mark.parametrize(
    ("parse", "spellings", "value"),
    [
        (units.parse_size, ["1GiB", "1 gib", "1G", "1g", "1Gi", "1024M", "1073741824"], 1 << 30),
        (units.parse_size, ["1.5GB", "1500 mb", "1500000kB"], 1_500_000_000),
        (units.parse_rate, ["20Mbit", "20 mbit/s", "20Mbps", "2.5MB", "2.5MB/s", "2.5MBps"], 2.5e6),
        (units.parse_duration, ["90", "90s", "1.5m", "90000 ms"], 90),
    ],
)
def test_spellings(parse, spellings, value):
    assert {parse(text) for text in spellings} == {value}


@pytest.mark.parametrize("parse", [units.parse_size, units.parse_rate, units.parse_duration])
@pytest.mark.parametrize("text", ["", "-1", "1,5M", "nan", "inf", "1e9", "1 parsec", "20Mb/s"])
def test_unclear_quantities_are_refused(parse, text):
    with pytest.raises(ValueError, match="write"):
        parse(text)


@given(st.integers(0, 1 << 50))
def test_a_printed_size_reads_back(size):
    assert units.parse_size(units.format_size(size)) == size


@pytest.mark.parametrize(
    ("text", "host"),
    [("80", "127.0.0.1"), (":80", ""), ("*:80", ""), ("0.0.0.0:80", "0.0.0.0"), ("[::]:80", "::")],
)
def test_listeners(text, host):
    address = parse_listener(text)
    assert (address.host, address.port) == (host, 80)


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("hq.test", "wss://hq.test:7443/"),
        ("hq.test:1", "wss://hq.test:1/"),
        ("fd00::1", "wss://[fd00::1]:7443/"),
        ("wss://hq.test/link", "wss://hq.test:443/link"),
        ("https://[::1]:8443", "wss://[::1]:8443/"),
    ],
)
def test_peer_addresses(text, url):
    assert str(parse_peer_address(text)) == url


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_text_is_the_same_however_it_was_saved(tmp_path, encoding, ending):
    file = tmp_path / "token"
    file.write_bytes("\n  sécret \n\n".replace("\n", ending).encode(encoding))
    assert read_text(file) == "\n  sécret \n\n"
    assert read_secret(file) == "sécret"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot read"),
        (b" \r\n", "is empty"),
        (b"hunter2\nhunter3", "several lines"),
        (b"hunter2\xe9", "unknown encoding"),
        (b"hunter2\0hunter3", "not a text file"),
        pytest.param(b"x" * (MAX_FILE_SIZE + 1), "larger than", id="huge"),
    ],
)
def test_a_bad_secret_file_is_named_but_not_quoted(tmp_path, content, cause):
    file = tmp_path / "token"
    if content is not None:
        file.write_bytes(content)
    with pytest.raises(SettingsError, match=cause) as caught:
        read_secret(file)
    assert str(file) in str(caught.value)
    assert "hunter" not in str(caught.value).replace(str(file), "")


def test_an_https_proxy_is_refused_without_being_quoted():
    with pytest.raises(ValueError, match="must be http://") as caught:
        parse_proxy_url("HTTPS://me:hunter2@proxy:3128")
    assert "hunter2" not in str(caught.value)
