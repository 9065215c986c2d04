"""Why Redis refused, in its own words, and the option that would mend it."""

import re
import socket
import ssl

from redis.exceptions import ConnectionError as RedisConnectionError

from ..errors import StoreAbsentError, StoreError, StoreFullError
from .connection import ReplyError

MAX_REASON = 200

CACHE_LOGIN = "the URL's user, and the password in SENDONCE_CACHE_PASSWORD or --cache-password-file"
SENTINEL_LOGIN = "sentinel_username and sentinel_password in the URL"

_NAME_MISMATCHES = (62, 64)
"""OpenSSL's codes, for a host name and for an IP address."""
_KINDS = {"OOM|READONLY|MISCONF|NOREPLICAS": StoreFullError, "LOADING": StoreAbsentError}
_ADVICE = {
    "NOAUTH|WRONGPASS|ERR invalid password": "check {login}",
    "ERR .*(without any password|no password is set)": "it wants no login, so remove {login}",
    "DENIED": "give the server a password, with requirepass",
    "ERR max number of clients": "raise its maxclients",
    "NOPERM .*'cluster": "add +cluster|slots +cluster|nodes to the user's ACL",
    "NOPERM .*'sentinel": "add +sentinel|get-master-addr-by-name to the user's ACL",
    "NOPERM": "the user's ACL needs ~sendonce:* +@all -@dangerous -@scripting",
    "OOM": "it is full, so set its maxmemory-policy to allkeys-lru",
    "READONLY|MASTERDOWN": "name the primary in the URL, or use redis+sentinel://",
    "MISCONF": "mend its disk, or set stop-writes-on-bgsave-error no",
    "NOREPLICAS": "bring its replicas back, or lower min-replicas-to-write",
    "LOADING": "it will be used once it has loaded",
    "CLUSTERDOWN The cluster is down": "if that lasts, set cluster-require-full-coverage no",
    "MOVED|CROSSSLOT|ERR SELECT .* cluster": "it is a cluster, so its URL needs redis+cluster://",
    "ERR .*cluster support disabled": "it is no cluster, so take +cluster out of the URL",
    "ERR DB index": "choose a lower database in the URL, or raise its databases",
    "ERR unknown command .SENTINEL": "it is no sentinel, so give the sentinels' ports in the URL",
    "ERR unknown command .(SET|GET|EXISTS|SELECT).": "a sentinel's URL needs redis+sentinel://",
}


def refusal(
    reply: ReplyError, who: str = "Redis", login: str = CACHE_LOGIN, secret: str | None = None
) -> StoreError:
    # Redis quotes the arguments of a command that it does not know, perhaps cut short.
    text = reply.partition(", with args beginning")[0]
    advice = next((it for start, it in _ADVICE.items() if re.match(start, text)), "")
    kind = next((it for start, it in _KINDS.items() if re.match(start, text)), StoreError)
    # Known replies quote no secret, and a gap in their usual words would give a plain one away.
    reason = one_line(text.replace(secret, "***") if secret and not advice else text)
    return kind(_joined(f"{who} says {reason}", advice.format(login=login)))


def is_for_another_name(error: BaseException | None) -> bool:
    return isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _NAME_MISMATCHES


def failure(error: BaseException, who: str, names: list[str]) -> StoreError:
    """For a connection that gave no reply. `names` are those tried for TLS; none for plain TCP."""
    if isinstance(error, RedisConnectionError):
        error = error.__cause__ or ConnectionResetError()
    reason, advice = str(error) or type(error).__name__, ""
    if is_for_another_name(error):
        reason = f"certificate verify failed: it is not valid for {' or '.join(names)}"
        advice = (
            "use a name that it holds in the URL, in cluster-announce-hostname, "
            "or with the sentinels' announce-hostnames"
        )
    elif isinstance(error, ssl.SSLCertVerificationError):
        reason = f"certificate verify failed: {error.verify_message}"
        advice = "check the certificate, and give its CA as ssl_ca_certs in the URL"
    elif "WRONG_VERSION" in reason or "handshake is taking longer" in reason:
        reason = "it does not answer in TLS"
        advice = "if it does not speak TLS, use redis:// for rediss://"
    elif isinstance(error, ssl.SSLError | ConnectionResetError | BrokenPipeError):
        if not isinstance(error, ssl.SSLError):
            reason = "the server closed the connection"
        advice = (
            "if it wants a client certificate, check ssl_certfile and ssl_keyfile in the URL"
            if names
            else "if it wants TLS, use rediss://"
        )
    elif isinstance(error, OSError):
        return StoreAbsentError(f"{who}: {_why_unreachable(error)}")
    return StoreError(_joined(f"{who}: {one_line(reason)}", advice))


def _why_unreachable(error: OSError) -> str:
    if isinstance(error, socket.gaierror):
        return "the name does not resolve; check it, and this host's DNS"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused; check that Redis runs, and its port"
    if isinstance(error, TimeoutError):
        return "it does not answer"
    return one_line(str(error) or type(error).__name__)


def one_line(text: str) -> str:
    """A server's words, fit for a log. Long ones end at a sentence, if there is one."""
    text = " ".join("".join(c if c.isprintable() else " " for c in text[: 4 * MAX_REASON]).split())
    if len(text) > MAX_REASON:
        text = text[:MAX_REASON].rsplit(". ", 1)[0]
    return text.removesuffix(".")


def _joined(reason: str, advice: str) -> str:
    return f"{reason}; {advice}" if advice else reason
