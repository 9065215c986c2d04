"""Which combinations of credentials make sense. The rest are refused, never guessed at."""

from ..errors import SettingsError
from .model import Settings


def certified_peers(settings: Settings) -> list[str]:
    """The peers that prove their names with certificates."""
    return [peer.name for peer in settings.peers if peer.token_file is None]


def check_mode(settings: Settings) -> None:
    if (settings.cert is None) != (settings.cert_key is None):
        raise SettingsError("--cert and --cert-key go together: give both")
    if settings.key and (settings.cert or settings.ca):
        raise SettingsError("--key cannot be combined with --cert or --ca: choose one way")
    if settings.key and (named := certified_peers(settings)):
        raise SettingsError(
            f"a shared --key cannot prove that a peer is {named[0]!r}: use --cert, --cert-key and"
            " --ca, give the peer a token-file at `serve`, or remove it from the settings"
        )
    spellings: dict[str, str] = {}
    for name in certified_peers(settings):
        if (first := spellings.setdefault(name.lower(), name)) != name:
            raise SettingsError(
                f"peers {first!r} and {name!r} match the same certificate: keep one of them"
            )
    if settings.role == "serve":
        _check_serve(settings)
    else:
        _check_connect(settings)


def _check_serve(settings: Settings) -> None:
    named = certified_peers(settings)
    tokens = settings.token_file or any(peer.token_file for peer in settings.peers)
    if settings.no_tls:
        if settings.key or settings.cert or settings.ca:
            raise SettingsError(
                "--no-tls cannot use --key, --cert or --ca: remove them, or remove --no-tls"
            )
        if not tokens:
            raise SettingsError("--no-tls would let anyone in: add --token-file")
    elif not (settings.key or settings.cert):
        if tokens:
            raise SettingsError(
                "a token needs TLS: add --cert and --cert-key, or --no-tls behind an Ingress"
            )
        raise SettingsError(
            "no credentials: make a key with `sendonce keygen site.pem`, and pass --key site.pem"
        )
    if settings.ca and not named:
        raise SettingsError(
            "--ca alone would admit every certificate that it has signed: list the peers by"
            " name, or remove --ca if they all use tokens"
        )
    if named and not settings.ca:
        raise SettingsError(
            f"peer {named[0]!r} has no way to prove its name: add --ca, or give it a token-file"
        )
    if not (settings.key or settings.ca or tokens):
        raise SettingsError(
            "--cert alone would let anyone in: add --ca and the peers' names, or --token-file"
        )


def _check_connect(settings: Settings) -> None:
    if not (settings.key or settings.cert or settings.token_file):
        raise SettingsError(
            "no credentials: pass --key with the file that `serve` uses (`sendonce keygen`"
            " makes it), or --token-file, or --cert and --cert-key"
        )
    for peer in settings.peers:
        if peer.token_file:
            raise SettingsError(
                f"only `serve` checks the token-file of peer {peer.name!r}: remove it, and give"
                " this site's own token with --token-file"
            )
    for address in settings.dial:
        if address.tls:
            continue
        if not settings.no_tls:
            raise SettingsError(f"{address} is not encrypted: use wss://, or add --no-tls")
        if settings.key or settings.cert or settings.ca or settings.peers:
            raise SettingsError(
                f"{address} has no TLS, so no key, certificate or peer name can be checked:"
                " use wss://, or only --token-file"
            )
