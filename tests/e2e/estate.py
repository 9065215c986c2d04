"""Sites that are set up by TOML files, with credentials of every kind."""

import json
import secrets
import signal
import ssl
from contextlib import ExitStack

import trustme

from sendonce.proxy.trust.keygen import write_key
from tests.rig import HOST, Origin, Site, dial, free_port, read_until_reset


def replace_file(path, content):
    """At once, so that a site which watches the file never reads half of it."""
    (draft := path.with_name(path.name + ".new")).write_bytes(content)
    draft.replace(path)


def _toml(value):
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {_toml(each)}" for key, each in value.items())
        return "{" + ", ".join(pairs) + "}"
    return json.dumps(value, default=str)


class ConfiguredSite(Site):
    """Keyword arguments are the keys of its file."""

    def __init__(self, role, file, settings, **options):
        self.file, self._settings = file, {}
        self._write(settings)
        super().__init__(role, "--config", file, ready=False, **options)

    def _write(self, changes):
        self._settings |= changes
        lines = [f"{key} = {_toml(value)}\n" for key, value in self._settings.items()]
        self.file.write_text("".join(lines))

    def reload(self, **changes):
        self._write(changes)
        self.hang_up("settings reloaded")

    def hang_up(self, answer):
        """Send SIGHUP, and return the next line of the log that holds `answer`."""
        count = self.log.count(answer)
        self.signal(signal.SIGHUP)
        return self.wait_for_log(answer, count=count + 1)


class Estate(ExitStack):
    """One `serve`, on `listen`, and any number of `connect`s. Those return before they link."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.listen = folder, free_port()
        self.authority = trustme.CA()
        self.sites = []

    def _path(self, suffix):
        return self.folder / f"{secrets.token_hex(4)}.{suffix}"

    def file(self, content):
        (path := self._path("txt")).write_bytes(content)
        return path

    def key(self):
        write_key(path := self._path("pem"))
        return path

    def token(self):
        return self.file(secrets.token_hex(16).encode() + b"\n")

    def ca(self):
        return self.file(self.authority.cert_pem.bytes())

    def cert(self, name, issuer=None):
        issued = (issuer or self.authority).issue_cert(name, HOST)
        return {
            "cert": self.file(issued.cert_chain_pems[0].bytes()),
            "cert_key": self.file(issued.private_key_pem.bytes()),
        }

    def certified(self, name):
        return {**self.cert(name), "ca": self.ca()}

    def server_context(self, name="localhost"):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.authority.issue_cert(name).configure_cert(context)
        return context

    def origin(self, handler=None):
        return self.enter_context(Origin(handler))

    def serve(self, options=None, **settings):
        site = self._add("serve", {"listen": f"{HOST}:{self.listen}", **settings}, options)
        site.wait_ready()
        return site

    def connect(self, options=None, **settings):
        return self._add("connect", {"dial": f"{HOST}:{self.listen}", **settings}, options)

    def _add(self, role, settings, options):
        site = ConfiguredSite(role, self._path("toml"), settings, **options or {})
        self.sites.append(self.enter_context(site))
        return site


def assert_reset(port):
    """A client of this forward gets a reset, and not one byte."""
    try:
        with dial(port) as client:
            assert read_until_reset(client) == b""
    except ConnectionResetError:
        pass  # The reset overtook the end of connect().
