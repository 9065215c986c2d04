"""Each way of authenticating admits the right credential, and refuses the wrong one."""

from datetime import UTC, datetime, timedelta

import pytest
import trustme

from sendonce.proxy.settings.model import Peer
from tests.proxy.trust.kit import LOOPBACK, Files, on_uvloop, serving, until


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


@on_uvloop
async def test_shared_key(files, caplog):
    key = files.key()
    async with serving(key=(key,)) as hub:
        assert await hub.identities(key=(key,), path="/any/path") == ("", "")
        assert "same --key" in await hub.refusal(key=(files.key(),))
        await until(lambda: "key differs" in caplog.text)
        assert "refused this site's --key" in await hub.refusal(key=(files.key(), key))
        await until(lambda: "its key is wrong" in caplog.text)
        await hub.refusal(token_file=files.token(), ca=key, peers=(Peer("hub"),))


@on_uvloop
async def test_every_step_of_a_key_rotation_links_with_the_next(files):
    old, new = files.key(), files.key()
    steps = [(old,), (old, new), (new, old), (new,)]
    for index, here in enumerate(steps):
        async with serving(key=here) as hub:
            for there in steps[max(index - 1, 0) : index + 2]:
                assert await hub.identities(key=there) == ("", "")


@on_uvloop
async def test_a_shared_key_vouches_for_nothing_that_it_signs(files):
    authority = files.authority
    key = files.write(authority.cert_pem.bytes() + authority.private_key_pem.bytes())
    signed = files.cert("branch")
    own = files.write(signed["cert"].read_bytes() + signed["cert_key"].read_bytes())
    async with serving(key=(own, key)) as hub:
        other = files.cert("other")
        assert "403" in await hub.refusal(**other, ca=files.ca(), peers=(Peer("branch"),))


@on_uvloop
async def test_a_key_with_tokens_needs_both(files):
    key, token = files.key(), files.token()
    async with serving(key=(key,), peers=(Peer("lyon", token_file=token),)) as hub:
        assert await hub.identities(key=(key,), token_file=token) == ("lyon", "")
        assert "401" in await hub.refusal(key=(key,))
        await hub.refusal(key=(files.key(), key), token_file=token)


@on_uvloop
async def test_certificates_admit_only_listed_names(files, caplog):
    ca = files.ca()
    async with serving(**files.cert("hub", LOOPBACK), ca=ca, peers=(Peer("Lyon"),)) as hub:
        chained = files.cert("other", "lyon", issuer=files.authority.create_child_ca())
        rsa = files.cert("lyon", key_type=trustme.KeyType.RSA)
        for good in (chained, rsa, files.cert("10.0.0.1", common_name="lyon")):
            assert await hub.identities(**good, ca=ca) == ("Lyon", "hub")
        assert "403" in await hub.refusal(**files.cert("oslo", common_name="lyon"), ca=ca)
        await until(lambda: "'oslo', which is not a listed peer" in caplog.text)
        await hub.refusal(**files.cert("lyon", issuer=trustme.CA()), ca=ca)
        await until(lambda: "not trusted" in caplog.text)
        await hub.refusal(token_file=files.token(), ca=ca)
        await until(lambda: "presented no certificate" in caplog.text)
        tomorrow = datetime.now(UTC) + timedelta(days=1)
        await hub.refusal(**files.cert("lyon", not_before=tomorrow), ca=ca)
        await until(lambda: "clock" in caplog.text)


@on_uvloop
async def test_connect_checks_the_server_before_it_sends_a_token(files):
    token = files.token()
    async with serving(**files.cert("hub.example"), token_file=token) as hub:
        mine = {"token_file": token, "ca": files.ca()}
        assert await hub.identities(**mine, peers=(Peer("hub.example"),)) == ("", "hub.example")
        assert "not a listed peer" in await hub.refusal(**mine, peers=(Peer("elsewhere"),))
        assert "another host" in await hub.refusal(**mine)
        assert "--ca" in await hub.refusal(token_file=token, peers=(Peer("hub.example"),))


@on_uvloop
async def test_connect_honours_ssl_cert_file(files, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(files.ca()))
    token = files.token()
    async with serving(**files.cert(LOOPBACK), token_file=token) as hub:
        assert await hub.identities(token_file=token) == ("", "")


@on_uvloop
async def test_tokens_name_their_peers(files, caplog):
    shared, old, new, wrong = (files.token() for _ in range(4))
    both = files.write(b"\xef\xbb\xbf\r\n" + old.read_bytes() + b" \r\n" + new.read_bytes())
    peers = (Peer("lyon", token_file=both),)
    async with serving(no_tls=True, token_file=shared, peers=peers) as hub:
        for token, identity in [(shared, ""), (old, "lyon"), (new, "lyon"), (both, "lyon")]:
            assert await hub.identities(tls=False, token_file=token) == (identity, "")
        assert not hub.admitted[0].encrypted
        reason = await hub.refusal(tls=False, token_file=wrong)
        await until(lambda: "its token is wrong" in caplog.text)
    assert "--token-file" in reason
    assert wrong.read_text().strip() not in reason + caplog.text


@on_uvloop
async def test_one_hub_takes_certificates_and_tokens(files):
    ca, token = files.ca(), files.token()
    peers = (Peer("lyon"), Peer("oslo", token_file=token))
    async with serving(**files.cert(LOOPBACK), ca=ca, peers=peers) as hub:
        assert (await hub.identities(**files.cert("lyon"), ca=ca))[0] == "lyon"
        assert (await hub.identities(token_file=token, ca=ca))[0] == "oslo"
        assert "403" in await hub.refusal(**files.cert("oslo"), ca=ca)
        assert "401" in await hub.refusal(token_file=files.token(), ca=ca)


@on_uvloop
async def test_renewed_certificate_and_authority_take_over_together(files):
    own, ca = files.cert(LOOPBACK), files.ca()
    async with serving(**own, ca=ca, peers=(Peer("lyon"),)) as hub:
        before = {**files.cert("lyon"), "ca": files.ca()}
        files.authority = trustme.CA()
        renewed, after = files.cert(LOOPBACK), {**files.cert("lyon"), "ca": files.ca()}

        renewed["cert"].replace(own["cert"])
        files.ca().replace(ca)
        hub.credentials.refresh()
        assert (await hub.identities(**before))[0] == "lyon"

        renewed["cert_key"].replace(own["cert_key"])
        hub.credentials.refresh()
        assert (await hub.identities(**after))[0] == "lyon"
        await hub.refusal(**{**before, "ca": after["ca"]})
